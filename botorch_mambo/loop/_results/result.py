"""What a run found."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_mambo import _old_pickles
from botorch_mambo._readers.points import read_points
from botorch_mambo._space.box import Box
from botorch_mambo._versioned import Versioned
from botorch_mambo.loop._results.history import History, tally
from botorch_mambo.loop._results.pickling import result_attributes, result_state
from botorch_mambo.models import AggregatedEmbeddedGP

_MAX_SHOWN = 6
_SWAPS = 256


@dataclass(frozen=True, repr=False, eq=False)
class Result(Versioned):
    """The best point of a run.

    Attributes:
        x: The point, as the objective gets it: a dict, a tensor or an array.
        mean: The estimate of the objective's mean there.
        sem: The standard error of that estimate.
        n_evaluations: The calls recorded, with replications, failures and added values.
        history: Every call.
        direction: "minimize" or "maximize".
        stop_reason: "budget", "time_limit", "converged", "callback", "interrupt", "error", or
            "exhausted" when a `deterministic` run has tried every point. It is `None` from
            `MamBO.result()`, and from `load_result` unless the run converged.
        metrics: The `(mean, sem)` at `x` under each key, if the objective returns a dict.
        feasibility: The probability that `limits` hold at `x`; 1 without limits.
        failure_rate: The share of the calls at `x` that failed.

    Example:
        >>> from botorch_mambo import minimize
        >>> result = minimize(lambda p: p["a"], {"a": (0, 1), "b": (0, 1)}, 12, 0, progress=False)
        >>> len(result.history), max(result.importance, key=result.importance.get)
        (12, 'a')
        >>> result.model.posterior(result.encode({"a": 0.5, "b": 0.5})).mean.shape
        torch.Size([1, 1])
    """

    x: Any
    mean: float
    sem: float
    n_evaluations: int
    history: History
    direction: str
    stop_reason: str | None
    metrics: dict[str, tuple[float, float]] = field(kw_only=True)
    feasibility: float = field(default=1.0, kw_only=True)
    failure_rate: float = field(default=0.0, kw_only=True)
    _box: Box = field(kw_only=True)
    _make_model: Callable[[], AggregatedEmbeddedGP] = field(kw_only=True)
    _make_local_model: Callable[[], Model] = field(kw_only=True)

    _packed, _unpacked = staticmethod(result_state), staticmethod(result_attributes)
    _upgraded = staticmethod(_old_pickles.result_state)

    @cached_property
    def local_model(self) -> Model:
        """The GP of the trust region about `x`, with the columns and units of `model`.

        Near `x` it is the more accurate of the two. Far from `x` it knows little.
        """
        return self._make_local_model()

    @cached_property
    def model(self) -> AggregatedEmbeddedGP:
        """A model of all the data, in the units of `x` and `mean`. It is fitted on first use."""
        return self._make_model()

    @property
    def columns(self) -> list[tuple[Any, ...]]:
        """What each column of `model` holds: `(name,)`, or `(name, option)` for a `Choice`.

        An ordered `Choice` has one column, with its option's position.
        """
        columns: list[tuple[Any, ...]] = []
        for i, name in enumerate(self._box.names):
            choice = self._box.choices.get(i)
            columns += (
                [(name, each) for each in choice.options]
                if choice and not choice.ordered
                else [(name,)]
            )
        return columns

    def encode(self, X: Any) -> Tensor:
        """Turn points into rows for `model`.

        Args:
            X: One or more points, in any form that `x0` takes.

        Returns:
            An `n x len(columns)` tensor.

        Raises:
            ValueError: If a point lacks an input, or holds no number for one.
        """
        return self._box.tensor(self._box.expand(read_points("X", X, self._box)))

    @property
    def importance(self) -> dict[str, float]:
        """Each input's share of the variation in `model`, by name."""
        if self._box.categorical.any():
            shares = _swap_importance(self.model, self._box.column_inputs)
        else:
            shares = self.model.feature_importance().importance.flatten()
        return dict(zip(self._box.names, shares.tolist(), strict=True))

    def __repr__(self) -> str:
        word = "minimum" if self.direction == "minimize" else "maximum"
        if isinstance(self.x, dict):
            inputs = [f"{name}={_brief(value)}" for name, value in self.x.items()]
            place = _first_few(inputs, "inputs")
        else:
            place = f"x = [{_first_few(list(map(_brief, self.x.tolist())), 'inputs')}]"
        lines = [f"Result: {word} {self.mean:.6g} ± {self.sem:.2g}", f"at {place}"]
        if len(self.metrics) > 1:
            each = [f"{name} {m:.4g} ± {sem:.2g}" for name, (m, sem) in self.metrics.items()]
            lines.append(_first_few(each, "metrics"))
        if self.feasibility < 0.5:
            lines.append(
                "no point is likely to meet the limits; this nearest miss does with "
                f"probability {self.feasibility:.2f}"
            )
        elif self.feasibility < 1:
            lines.append(f"meets the limits with probability {self.feasibility:.3f}")
        if self.failure_rate:
            lines.append(f"{self.failure_rate:.0%} of the calls at this point failed")
        return "\n  ".join([*lines, tally(self.history, self.stop_reason)])


def options_of(result: Result, name: str) -> tuple[Any, ...]:
    """The options of an input; none unless it is a `Choice`."""
    box = result._box  # noqa: SLF001
    choice = box.choices.get(box.names.index(name))
    return choice.options if choice else ()


@torch.no_grad()
def _swap_importance(model: AggregatedEmbeddedGP, column_inputs: np.ndarray) -> Tensor:
    """Shares of the squared change when an input takes another row's value.

    The model's own measure rests on slopes, and there are none between options.
    """
    (X,), generator = model.train_inputs, np.random.default_rng(0)
    rows, donors = (X[generator.integers(len(X), size=_SWAPS).tolist()] for _ in range(2))
    inputs = torch.as_tensor(column_inputs, device=X.device)
    before = model.posterior(rows.unsqueeze(1)).mean
    changes = [
        model.posterior(donors.where(inputs == i, rows).unsqueeze(1)).mean - before
        for i in range(column_inputs[-1] + 1)
    ]
    squares = torch.stack(changes).flatten(1).square().mean(1) + torch.finfo(X.dtype).tiny
    return squares / squares.sum()


def _brief(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def _first_few(texts: list[str], noun: str) -> str:
    more = [f"... ({len(texts):,} {noun})"] if len(texts) > _MAX_SHOWN else []
    return ", ".join(texts[:_MAX_SHOWN] + more)
