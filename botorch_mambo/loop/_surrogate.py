"""The loop's model: refitted as the data grow, and updated in between."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.exceptions.errors import ModelFittingError
from botorch.exceptions.warnings import BotorchWarning, OptimizationWarning
from torch import Tensor

from botorch_mambo._random import derive_seed
from botorch_mambo.loop._ledger import ADDED, INITIAL, Ledger
from botorch_mambo.loop._options import Options
from botorch_mambo.loop._space import Space
from botorch_mambo.loop._targets import Summary, Warp
from botorch_mambo.loop._tempering import MAX_RATE, tempering_rate, tempering_variance
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._view import ModelView

NUMERICAL_FAILURES = (RuntimeError, ArithmeticError, np.linalg.LinAlgError, ModelFittingError)


@dataclass(frozen=True)
class Fit:
    """A model of the first `calls` calls, on the unit cube and on negated warped values."""

    model: AggregatedEmbeddedGP
    calls: int
    warp: Warp
    pooled: float
    worst: float
    span: float
    tempering: float

    def to_arrays(self) -> dict[str, Any]:
        state = {key: tensor.cpu().numpy() for key, tensor in self.model.state_dict().items()}
        return state | {"calls": self.calls, "tempering": self.tempering}


def _warp_of(ledger: Ledger, values: np.ndarray, bends: bool) -> Warp:
    """The warp for the `values` of the ledger's first calls."""
    stages = [ledger.orders[call.order].stage for call in ledger.calls[: len(values)]]
    valid = ~np.isnan(values)
    return Warp.of(values[valid], values[valid & np.isin(stages, [ADDED, INITIAL])], bends)


class Surrogate:
    """`fit` changes only in `keep`, so that looking at a result never alters a run."""

    def __init__(self, ledger: Ledger, space: Space, options: Options, seed: int) -> None:
        self._ledger, self._space, self._options, self._seed = ledger, space, options, seed
        self.fit: Fit | None = None
        self._latest: Fit | None = None

    @property
    def ruggedness(self) -> float:
        return self.fit.tempering / MAX_RATE if self.fit else 0.0

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        state = dict(arrays)
        fit = self._unfitted(int(state.pop("calls")), float(state.pop("tempering")))
        fit.model.load_state_dict({key: torch.from_numpy(array) for key, array in state.items()})
        self.fit = fit

    def _unfitted(self, calls: int, tempering: float) -> Fit:
        adaptive, tensor = self._options.adaptive, self._space.tensor
        points, values = self._ledger.columns(slice(calls))
        warp = _warp_of(self._ledger, values, bends=adaptive)
        summary = Summary.of(points, warp(values))
        worst = float(np.nanmax(summary.means))
        span = worst - float(np.nanmin(summary.means))
        if not span:  # Failures must still look worse than the one value seen.
            worst, span = worst + 1, 1.0
        y, noise = summary.rows(summary.variances(shrink=adaptive), worst, span)
        noise = noise + tempering_variance(y, worst - span, summary.pooled, tempering)
        model = AggregatedEmbeddedGP(
            self._space.to_unit(self._ledger.rows(summary.points)),
            tensor(-y[:, None]),
            tensor(noise[:, None]) if adaptive or summary.freedom.any() else None,
            outcome_transform=None,
            preset=self._options.preset,
            seed=derive_seed(self._seed, 0, calls),
            **self._options.model_options,
        )
        return Fit(model, calls, warp, summary.pooled, worst, span, tempering)

    def _is_stale(self, fit: Fit) -> bool:
        every = self._options.refit_every
        if every is None:
            # A fit costs about n³ up to the block size, so the gap grows as n², to a tenth of n.
            n = fit.calls
            every = int(n * min(0.1, n / 8000)) if self._options.adaptive else 1
        return len(self._ledger.calls) - fit.calls >= max(every, 1)

    def current(self) -> Fit:
        """The kept fit if it is recent enough, else a new one."""
        if self.fit is not None and not self._is_stale(self.fit):
            return self.fit
        calls = len(self._ledger.calls)
        if self._latest is None or self._latest.calls != calls:
            self._latest = self._refit(calls)
        return self._latest

    def _refit(self, calls: int) -> Fit:
        tempering = 0.0
        if self.fit is not None and self._options.adaptive:
            tempering = tempering_rate(self.fit.model, self.fit.pooled)
        fit = self._unfitted(calls, tempering)
        for start in [self.fit.model, None] if self.fit else [None]:
            try:
                fit.model.fit(warm_start=start, progress=False)
                return fit
            except NUMERICAL_FAILURES as error:
                fallback = "fitting afresh" if start else "going on with untuned hyperparameters"
                warnings.warn(
                    f"The model's fit failed ({error}); {fallback}.",
                    OptimizationWarning,
                    stacklevel=2,
                )
        return fit

    def keep(self, fit: Fit) -> None:
        old, self.fit = self.fit, fit
        if old is None:
            _check_first_model(fit.model)
        elif old is not fit:
            # GPyTorch modules refer to themselves, so the factors would wait for a rare collection.
            ModelView(old.model).release()

    def updated(self, fit: Fit) -> AggregatedEmbeddedGP:
        """The fit's model, conditioned on the calls made since."""
        points, values = self._ledger.columns(slice(fit.calls, None))
        if not len(points):
            return fit.model
        # Until the next fit, a value beyond all that it saw counts as only a little worse.
        summary = Summary.of(points, np.minimum(fit.warp(values), fit.worst + fit.span))
        y, noise = summary.rows(np.full(len(summary.points), fit.pooled), fit.worst, fit.span)
        noise = noise + tempering_variance(y, fit.worst - fit.span, fit.pooled, fit.tempering)
        X = self._space.to_unit(self._ledger.rows(summary.points))
        Y, Yvar = (self._space.tensor(column[:, None]) for column in (-y, noise))
        return ModelView(fit.model).with_data(X, Y, Yvar)


def nugget_of(model: AggregatedEmbeddedGP) -> Tensor:
    return ModelView(model).nugget


def _check_first_model(model: AggregatedEmbeddedGP) -> None:
    observed, predicted, sd = ModelView(model).leave_one_out()
    misses = int(((observed - predicted).abs() > 3 * sd).sum())
    if misses > max(1, len(observed) / 10):
        warnings.warn(
            f"The first model fails cross-validation: {misses} of {len(observed)} points lie more "
            "than 3 standard deviations from their predictions. The run goes on. If it stalls, "
            "raise `initial_points`, return the logarithm of a skewed objective, or use the "
            "adaptive preset.",
            BotorchWarning,
            stacklevel=2,
        )
