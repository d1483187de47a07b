"""The aggregate behind the global search: refitted as the data grow, and updated in between."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._random import derive_seed
from botorch_mambo._readers.outcomes import Goal
from botorch_mambo.acquisition._dataset import Output, rows_of_calls, unit_of
from botorch_mambo.acquisition._outliers import PENALTY_GAP, ceiling_of
from botorch_mambo.acquisition._pareto.objectives import Scalarisation
from botorch_mambo.acquisition._region.start import penalised
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import Ledger
from botorch_mambo.loop._data.observations import Observations, observe
from botorch_mambo.loop._planning.fallbacks import NUMERICAL_FAILURES, fall_back
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._local import Warp
from botorch_mambo.models._view import ModelView

_UNTHINNED = 500
_SCALING_CALLS = 30
# Beyond the first number of points the fit is rough, on a basis of the second.
_MANY_POINTS, _ROUGH_BASIS = 2000, 1000


@dataclass(frozen=True)
class Fit:
    """A model of the first `calls` calls, on the unit cube and on negated warped values.

    Of several objectives it models a random `scalarisation`, as ParEGO does.
    """

    model: AggregatedEmbeddedGP
    calls: int
    warp: Warp
    pooled: float
    worst: float
    span: float
    scalarisation: Scalarisation | None = None

    def to_arrays(self) -> dict[str, Any]:
        state = {key: tensor.cpu().numpy() for key, tensor in self.model.state_dict().items()}
        return state | {"calls": self.calls}


class Surrogate:
    """`fit` changes only in `refresh`, so that looking at a result never alters a run."""

    def __init__(self, ledger: Ledger, config: Config) -> None:
        self._ledger, self._space, self._config = ledger, config.space, config
        self.fit: Fit | None = None
        self._updated: tuple[Fit, Observations, AggregatedEmbeddedGP] | None = None

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        state = dict(arrays)
        state.pop("tempering", None)  # Format 1 has it.
        fit = self._unfitted(observe(self._ledger, self._config, int(state.pop("calls"))))
        fit.model.load_state_dict({key: torch.from_numpy(array) for key, array in state.items()})
        self.fit = fit

    def is_outgrown(self) -> bool:
        """Whether so much is new that a fit is better made afresh."""
        enough = min(len(self._ledger.calls) / 1.5, _UNTHINNED / 2)
        return self.fit is None or (self._config.preset.is_adaptive and self.fit.calls < enough)

    def is_due(self, seen: Observations) -> bool:
        """Whether enough calls have been made since the fit to call for another."""
        if self.fit is None:
            return True
        growth = self._config.settings.refit_growth if self._config.preset.is_adaptive else 0
        every = self._config.refit_every or max(int(growth * self.fit.calls), 1)
        return seen.dataset.calls - self.fit.calls >= every

    def refresh(self, seen: Observations) -> Fit:
        """Refit, unless the fit is recent enough."""
        old = self.fit
        if old is not None and not self.is_due(seen):
            return old
        fit = self._unfitted(seen)
        for start in [*([] if old is None or self.is_outgrown() else [old.model]), None]:
            try:
                if self._is_rough(len(fit.model.train_targets)):
                    ModelView(fit.model).fit_roughly(start)
                else:
                    fit.model.fit(warm_start=start, progress=False)
                break
            except NUMERICAL_FAILURES as error:
                fallback = "fitting afresh" if start else "going on with untuned hyperparameters"
                fall_back(error, "The model's fit", fallback)
        self.fit = fit
        if old is None:
            _check_first_model(fit.model)
        else:
            # GPyTorch modules refer to themselves, so the factors would wait for a rare collection.
            ModelView(old.model).release()
        return fit

    def updated(self, seen: Observations) -> AggregatedEmbeddedGP:
        """The fit's model, conditioned on the calls made since."""
        fit, known = self.fit, self._updated
        assert fit is not None
        if known is None or known[0] is not fit or known[1] is not seen:
            self._updated = known = fit, seen, self._conditioned(fit, seen)
        return known[2]

    def held_out(self, seen: Observations) -> tuple[np.ndarray, np.ndarray]:
        """The rows that are new since the fit, and their values as all other rows predict them."""
        fit = self.fit
        if fit is None or not len(calls := self._new_calls(fit, seen)):
            return np.empty(0, dtype=int), np.empty(0)
        rows = seen.dataset.call_rows[calls]
        rows = rows[rows_of_calls(rows)[0]]
        residuals = ModelView(self.updated(seen)).added_residuals().cpu().double().numpy()
        predicted = fit.warp.invert(self._new_rows(fit, seen, calls)[1] + residuals)
        is_new = rows > seen.dataset.call_rows[: fit.calls].max()
        return rows[is_new], predicted[is_new] / seen.dataset.unit

    def _new_calls(self, fit: Fit, seen: Observations) -> np.ndarray:
        return fit.calls + np.flatnonzero(self._kept(seen)[fit.calls :])

    def _new_rows(
        self, fit: Fit, seen: Observations, calls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points of these calls, their warped values and the variances of those."""
        X, output = self._warped(seen, self._values(seen, fit.scalarisation), calls, fit.warp)
        y, noise = _targets(output, np.full(len(X), fit.pooled), fit.worst, fit.span)
        # Until the next fit, a value beyond all that it saw counts as only a little worse.
        return X, np.minimum(y, fit.worst + fit.span), noise

    def _conditioned(self, fit: Fit, seen: Observations) -> AggregatedEmbeddedGP:
        if not len(calls := self._new_calls(fit, seen)):
            return fit.model
        X, y, noise = self._new_rows(fit, seen, calls)
        Y, Yvar = (self._space.tensor(column[:, None]) for column in (-y, noise))
        return ModelView(fit.model).with_data(self._space.to_unit(X), Y, Yvar)

    def least_and_pooled(self, seen: Observations) -> tuple[float, float]:
        """The lowest sample mean so far and the variance of a call, on the fit's scale."""
        assert self.fit is not None
        values = self.fit.warp.linear(self._values(seen, self.fit.scalarisation))
        output = Output.of(seen.dataset.call_rows, values)
        return float(np.nanmin(output.means)), output.pooled.variance

    def _is_rough(self, points: int) -> bool:
        """Fine detail takes most of a large fit's time, and is the trust regions' job."""
        overruled = self._config.model_options.keys() & {"max_rows", "partition", "weighting"}
        return points > _MANY_POINTS and self._config.preset.is_adaptive and not overruled

    def _values(self, seen: Observations, scalarisation: Scalarisation | None) -> np.ndarray:
        """The value to learn of each call."""
        goal, values = self._config.goal, seen.values * seen.dataset.unit
        if scalarisation is not None and seen.objectives is not None:
            values = scalarisation(seen.objectives)
        if not goal.limited:
            return values
        return _penalised(values, self._ledger.metrics(goal.limited)[0][: len(values)], goal)

    def _kept(self, seen: Observations) -> np.ndarray:
        """Which calls the aggregate uses. A long search's points cluster, so they are thinned."""
        rows, given = seen.dataset.call_rows, seen.spread_out
        if not self._config.preset.is_adaptive or len(rows) <= _UNTHINNED:
            return np.ones(len(rows), dtype=bool)
        age = np.cumsum(~np.isin(np.arange(len(seen.points)), rows[given]))[rows]
        return given | (age % np.ceil(np.maximum(age / _UNTHINNED, 1) ** 1.5) == 0)

    def _warped(
        self, seen: Observations, values: np.ndarray, calls: np.ndarray, warp: Warp
    ) -> tuple[np.ndarray, Output]:
        """The points of some calls, and their statistics. Calls are averaged before the warp."""
        rows = seen.dataset.call_rows[calls]
        first, own_rows = rows_of_calls(rows)
        output = Output.of(own_rows, warp.linear(values[calls]))
        squares = output.squares / np.square(
            1 + np.nan_to_num(output.means).clip(0) / warp.softness
        )
        output = replace(output, means=warp.bend(output.means), squares=squares)
        return self._ledger.rows(seen.points[rows[first]]), output

    def _unfitted(self, seen: Observations) -> Fit:
        config, tensor, scalarisation = self._config, self._space.tensor, None
        robust, calls = config.preset.is_adaptive, seen.dataset.calls
        if seen.objectives is not None:
            scalarisation = Scalarisation.random(
                seen.objectives, derive_seed(config.seed, 4, calls)
            )
        values = self._values(seen, scalarisation)
        warp = _warp_of(values, seen.spread_out, softness=1.0 if robust else np.inf)
        kept = np.flatnonzero(self._kept(seen) | (values == np.nanmin(values)))
        X, output = self._warped(seen, values, kept, warp)
        worst, pooled = float(np.nanmax(output.means)), output.pooled.variance
        span = worst - float(np.nanmin(output.means))
        if not span:  # Failures must still look worse than the one value seen.
            worst, span = worst + 1, 1.0
        y, noise = _targets(output, output.variances(pooled, shrink=robust), worst, span)
        noise = noise + ~self._space.fits_cube(X) * y.var()
        options = dict(config.model_options)
        if self._is_rough(len(X)):
            options["max_rows"] = _ROUGH_BASIS
        model = AggregatedEmbeddedGP(
            self._space.to_unit(X),
            tensor(-y[:, None]),
            tensor(noise[:, None]) if robust or output.freedom.any() else None,
            outcome_transform=None,
            preset=config.preset.name,
            seed=derive_seed(config.seed, 0, calls),
            **options,
        )
        return Fit(model, calls, warp, pooled, worst, span, scalarisation)


def _warp_of(values: np.ndarray, spread_out: np.ndarray, softness: float) -> Warp:
    """The warp starts at the design's median, and its unit is the best value's lead over that."""
    ceiling = ceiling_of(values, spread_out)
    sound, reference = values[values <= ceiling], values[spread_out & (values <= ceiling)]
    median, span = float(np.median(reference if len(reference) >= 5 else sound)), np.ptp(sound)
    unit = max(median - sound.min(), 0.1 * span * (sound / span).std()) if span else 0
    limit = ceiling if ceiling < np.nanmax(values) else ceiling + PENALTY_GAP * span
    return Warp(median, unit or abs(median) or 1.0, softness, limit if unit else np.inf)


def _targets(
    output: Output, variances: np.ndarray, worst: float, span: float
) -> tuple[np.ndarray, np.ndarray]:
    """Values and their variances. A failed point is a doubtful observation of the worst value."""
    failed = output.counts == 0
    noise = np.where(failed, (span / 4) ** 2, variances / np.maximum(output.counts, 1))
    return np.where(failed, worst, output.means), noise


def _penalised(values: np.ndarray, metrics: np.ndarray, goal: Goal) -> np.ndarray:
    """The values, raised by how far each call breaks the limits. The first calls set the scales."""

    def spread(column: np.ndarray) -> float:
        first = column[~np.isnan(column)][:_SCALING_CALLS]
        unit = unit_of(first)
        return unit * float((first / unit).std()) if len(first) > 1 and np.ptp(first) else 1.0

    beyond = np.nan_to_num(np.maximum(goal.low - metrics, metrics - goal.high)).clip(0)
    return penalised(values, spread(values), beyond / [spread(m) for m in metrics.T])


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
