"""What a run found."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from botorch.models.model import Model
from torch import Tensor

from botorch_mambo import _old_pickles
from botorch_mambo._extras import require
from botorch_mambo._readers.objectives import SIGNS
from botorch_mambo._readers.points import read_points
from botorch_mambo._space.box import Box
from botorch_mambo._versioned import Versioned
from botorch_mambo.loop._results.comparison import mean_at
from botorch_mambo.loop._results.evidence import Evidence
from botorch_mambo.loop._results.history import History, tally
from botorch_mambo.loop._results.importance import input_shares
from botorch_mambo.loop._results.measurement import Estimate
from botorch_mambo.loop._results.pickling import result_attributes, result_state
from botorch_mambo.loop._results.ranges import find_ranges
from botorch_mambo.models import AggregatedEmbeddedGP

_MAX_SHOWN = 6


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
        failure_rate: The share of the calls at `x` that failed; NaN if it has had none.
        measured: Whether `mean` rests on calls made after `x` was chosen, or is the exact value of
            an objective without noise. If not, it is an estimate, which tends to be optimistic.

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
    measured: bool = field(default=False, kw_only=True)
    _box: Box = field(kw_only=True)
    _baseline: np.ndarray | None = field(kw_only=True)
    _make_reach: Callable[[], list[np.ndarray] | None] = field(kw_only=True)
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

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence(self.history, self._box, self.direction)

    @cached_property
    def _reach(self) -> list[np.ndarray] | None:
        return self._make_reach()

    @cached_property
    def _shares(self) -> np.ndarray:
        return input_shares(self._evidence, self.model)

    @property
    def importance(self) -> dict[str, float]:
        """Each input's share of the objective's variation within the bounds, by name.

        A small share is small beside the others, or lacks evidence. It does not show that the
        input can be set freely; `ranges` tells that.
        """
        return dict(zip(self._box.names, self._shares.tolist(), strict=True))

    def improvement_over(self, x: Any = None) -> tuple[float, float]:
        """Compare the answer with another point, such as the setting in use today.

        Args:
            x: One point, in any form that `x0` takes; by default the first of `x0`. Its mean is
                that of the run's calls there. If it has none, it is a model's prediction.

        Returns:
            The gain in the objective's mean, positive if the answer is better, and its standard
            error.

        Raises:
            ValueError: If the run had no `x0` and `x` is left out, if `x` is not one point, if
                every call there failed, or if it has no calls and lies outside `bounds`.

        Example:
            >>> from botorch_mambo import minimize
            >>> result = minimize(
            ...     lambda x: x[0], [(0, 3)], 8, integer=[0], x0=[2], deterministic=True,
            ...     progress=False,
            ... )
            >>> result.improvement_over(), result.improvement_over([3])
            ((2.0, 0.0), (3.0, 0.0))
        """
        other, *more = [self._baseline] if x is None else read_points("x", x, self._box)
        if other is None:
            raise ValueError("This result has no `x0`; pass `x`, the point to compare with.")
        if more:
            raise ValueError(f"`x` has {1 + len(more)} points; pass one.")
        if np.array_equal(other, self._point):
            return 0.0, 0.0
        mean, sem = mean_at(other, self._evidence, self.sem, lambda: self.local_model)
        return SIGNS[self.direction] * (mean - self.mean) + 0.0, math.hypot(sem, self.sem)

    def ranges(self, tolerance: float) -> dict[str, Any]:
        """Find how far each input can move while the others stay at `x`.

        A range holds only values that the data support, so it is narrow where they say little.
        It also keeps to `constraints`, and to where `limits` are likely to hold. The losses of
        inputs that move together add up.

        Args:
            tolerance: By how much the objective's mean may be worse than at `x`, in its own units.

        Returns:
            By name, each input's `(low, high)`, or a list of options for a `Choice`.

        Raises:
            ValueError: If `tolerance` is not a number above zero.

        Example:
            >>> from botorch_mambo import minimize
            >>> bounds = {"a": (-1, 1), "b": (0, 1)}
            >>> result = minimize(lambda p: p["a"] ** 2, bounds, 30, 0, progress=False)
            >>> [round(end, 1) for end in result.ranges(0.04)["a"]]
            [-0.2, 0.2]
        """
        is_number = isinstance(tolerance, Real) and not isinstance(tolerance, bool)
        if not (is_number and tolerance > 0):
            raise ValueError(
                f"`tolerance` is {tolerance!r}; pass a number above zero, in the objective's units."
            )
        models = self._evidence, self.local_model
        return find_ranges(*models, self._point, self.sem, self._reach, float(tolerance))

    @property
    def _point(self) -> np.ndarray:
        return read_points("x", self.x, self._box)[0]

    def to_html(self, path: str | os.PathLike[str]) -> None:
        """Write a report of the run as one page, which needs no network.

        Args:
            path: The file to write or replace.

        Raises:
            ImportError: Without the `plot` extra.
        """
        require("botorch_mambo.plots._report", "plot").write_report(self, path)

    def __repr__(self) -> str:
        word = "minimum" if self.direction == "minimize" else "maximum"
        if isinstance(self.x, dict):
            inputs = [f"{name}={_brief(value)}" for name, value in self.x.items()]
            place = _first_few(inputs, "inputs")
        else:
            place = f"x = [{_first_few(list(map(_brief, self.x.tolist())), 'inputs')}]"
        basis = "measured" if self.measured else "estimated"
        lines = [f"Result: {word} {self.mean:.6g} ± {self.sem:.2g} ({basis})", f"at {place}"]
        if mean_at_baseline(self) is not None:
            lines.append("gain over x0: {:.4g} ± {:.2g}".format(*self.improvement_over()))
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
        if self.failure_rate > 0:
            lines.append(f"{self.failure_rate:.0%} of the calls at this point failed")
        return "\n  ".join([*lines, tally(self.history, self.stop_reason)])


def options_of(result: Result, name: str) -> tuple[Any, ...]:
    """The options of an input; none unless it is a `Choice`."""
    box = result._box  # noqa: SLF001
    choice = box.choices.get(box.names.index(name))
    return choice.options if choice else ()


def baseline_of(result: Result) -> Any:
    """The first point of `x0`, as the objective gets it; `None` if the run had none."""
    x0, box = result._baseline, result._box  # noqa: SLF001
    return None if x0 is None else box.for_user(x0)


def mean_at_baseline(result: Result) -> Estimate | None:
    """`None` unless a call at the first point of `x0` has returned a value."""
    x0 = result._baseline  # noqa: SLF001
    if x0 is None:
        return None
    evidence = result._evidence  # noqa: SLF001
    if (row := evidence.row_of(x0)) is None or not evidence.output.counts[row]:
        return None
    return mean_at(x0, evidence, result.sem, lambda: result.local_model)


def _brief(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def _first_few(texts: list[str], noun: str) -> str:
    more = [f"... ({len(texts):,} {noun})"] if len(texts) > _MAX_SHOWN else []
    return ", ".join(texts[:_MAX_SHOWN] + more)
