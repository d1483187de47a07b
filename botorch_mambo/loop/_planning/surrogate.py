"""The aggregate behind the global search: refitted as the data grow, and updated in between."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.exceptions.warnings import BotorchWarning
from torch import Tensor

from botorch_mambo._random import derive_seed
from botorch_mambo._readers.outcomes import Goal
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ADDED, INITIAL, Ledger
from botorch_mambo.loop._data.observations import cleaned, unit_of
from botorch_mambo.loop._data.targets import Summary, Warp
from botorch_mambo.loop._planning.fallbacks import NUMERICAL_FAILURES, fall_back
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._view import ModelView

_UNTHINNED = 500
_SCALING_CALLS = 30


@dataclass(frozen=True)
class Fit:
    """A model of the first `calls` calls, on the unit cube and on negated warped values."""

    model: AggregatedEmbeddedGP
    calls: int
    warp: Warp
    pooled: float
    worst: float
    span: float

    def to_arrays(self) -> dict[str, Any]:
        state = {key: tensor.cpu().numpy() for key, tensor in self.model.state_dict().items()}
        return state | {"calls": self.calls}


class Surrogate:
    """`fit` changes only in `keep`, so that looking at a result never alters a run."""

    def __init__(self, ledger: Ledger, config: Config) -> None:
        self._ledger, self._space, self._config = ledger, config.space, config
        self._goal, self._seed = config.goal, config.seed
        self.fit: Fit | None = None
        self._latest: Fit | None = None

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        state = dict(arrays)
        state.pop("tempering", None)  # Format 1 has it.
        fit = self._unfitted(int(state.pop("calls")))
        fit.model.load_state_dict({key: torch.from_numpy(array) for key, array in state.items()})
        self.fit = fit

    def _calls(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The point and the value to learn of each of the first calls."""
        points, values = self._ledger.columns(slice(count))
        if self._config.preset.robust_targets:
            values, unit, _ = cleaned(points, values)
            values = values * unit
        if self._goal.limited:
            values = _penalised(
                values, self._ledger.metrics(self._goal.limited)[0][:count], self._goal
            )
        return points, values

    def _kept(self, points: np.ndarray) -> np.ndarray:
        """A long search says much the same again and again, so ever fewer of its points count."""
        if not self._config.preset.thins_data or len(points) <= _UNTHINNED:
            return np.ones(len(points), dtype=bool)
        given = self._ledger.in_stages(ADDED, INITIAL)[: len(points)]
        age = np.cumsum(~np.isin(np.arange(points.max() + 1), points[given]))[points]
        return given | (age % np.ceil(np.maximum(age / _UNTHINNED, 1) ** 1.5) == 0)

    def _unfitted(self, calls: int) -> Fit:
        robust, tensor = self._config.preset.robust_targets, self._space.tensor
        points, values = self._calls(calls)
        valid, spread_out = ~np.isnan(values), self._ledger.in_stages(ADDED, INITIAL)[:calls]
        warp = Warp.of(values[valid], values[valid & spread_out], bends=robust)
        kept = self._kept(points) | (values == np.nanmin(values))
        summary = warp.bent(Summary.of(points[kept], warp(values[kept])))
        worst = float(np.nanmax(summary.means))
        span = worst - float(np.nanmin(summary.means))
        if not span:  # Failures must still look worse than the one value seen.
            worst, span = worst + 1, 1.0
        y, noise = summary.rows(summary.variances(shrink=robust), worst, span)
        X = self._ledger.rows(summary.points)
        noise = noise + ~self._space.fits_cube(X) * y.var()
        model = AggregatedEmbeddedGP(
            self._space.to_unit(X),
            tensor(-y[:, None]),
            tensor(noise[:, None]) if robust or summary.freedom.any() else None,
            outcome_transform=None,
            preset=self._config.preset.name,
            seed=derive_seed(self._seed, 0, calls),
            **self._config.model_options,
        )
        return Fit(model, calls, warp, summary.pooled, worst, span)

    def _is_stale(self, fit: Fit) -> bool:
        every = self._config.refit_every
        if every is None:
            every = int(self._config.preset.refit_growth * fit.calls)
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
        fit = self._unfitted(calls)
        warm = [self.fit.model] if self.fit and not self._is_outgrown(self.fit) else []
        for start in [*warm, None]:
            try:
                fit.model.fit(warm_start=start, progress=False)
                return fit
            except NUMERICAL_FAILURES as error:
                fallback = "fitting afresh" if start else "going on with untuned hyperparameters"
                fall_back(error, "The model's fit", fallback)
        return fit

    def keep(self, fit: Fit) -> None:
        old, self.fit = self.fit, fit
        if old is None:
            _check_first_model(fit.model)
        elif old is not fit:
            # GPyTorch modules refer to themselves, so the factors would wait for a rare collection.
            ModelView(old.model).release()

    def sensitivity(self) -> Tensor:
        """How much each input matters. Without the global search, few fits are needed for this."""
        if self.fit is None or (self._is_outgrown(self.fit) and self._is_stale(self.fit)):
            self.keep(self.current())
        assert self.fit is not None
        return ModelView(self.fit.model).sensitivity()

    def _is_outgrown(self, fit: Fit) -> bool:
        """Whether so much is new that a fit is better made afresh."""
        enough = min(len(self._ledger.calls) / 1.5, _UNTHINNED / 2)
        return self._config.preset.refits_afresh and fit.calls < enough

    def summary(self, fit: Fit) -> Summary:
        """Of all calls so far, on the fit's scale."""
        points, values = self._calls(len(self._ledger.calls))
        return Summary.of(points, fit.warp(values))

    def updated(self, fit: Fit) -> AggregatedEmbeddedGP:
        """The fit's model, conditioned on the calls made since."""
        points, values = self._calls(len(self._ledger.calls))
        new = fit.calls + np.flatnonzero(self._kept(points)[fit.calls :])
        if not len(new):
            return fit.model
        summary = fit.warp.bent(Summary.of(points[new], fit.warp(values[new])))
        y, noise = summary.rows(np.full(len(summary.points), fit.pooled), fit.worst, fit.span)
        # Until the next fit, a value beyond all that it saw counts as only a little worse.
        y = np.minimum(y, fit.worst + fit.span)
        X = self._space.to_unit(self._ledger.rows(summary.points))
        Y, Yvar = (self._space.tensor(column[:, None]) for column in (-y, noise))
        return ModelView(fit.model).with_data(X, Y, Yvar)


def _penalised(values: np.ndarray, metrics: np.ndarray, goal: Goal) -> np.ndarray:
    """The values, raised by how far each call breaks the limits. The first calls set the scales."""

    def spread(column: np.ndarray) -> float:
        first = column[~np.isnan(column)][:_SCALING_CALLS]
        unit = unit_of(first)
        return unit * float((first / unit).std()) if len(first) > 1 and np.ptp(first) else 1.0

    beyond = np.nan_to_num(np.maximum(goal.low - metrics, metrics - goal.high)).clip(0)
    return values + 3 * spread(values) * np.log1p(beyond @ [1 / spread(m) for m in metrics.T])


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
