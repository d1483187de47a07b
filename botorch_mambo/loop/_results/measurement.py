"""The answer's point, and what can be said of the objective and the other metrics there."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from botorch_mambo._readers.outcomes import Goal
from botorch_mambo.acquisition._dataset import BORROWED_FREEDOM, Noise
from botorch_mambo.acquisition._outliers import in_units
from botorch_mambo.acquisition._ranking import SELECTION, Ranking, probability_within
from botorch_mambo.acquisition._region.fit import LocalFit, to_array
from botorch_mambo.loop._data.ledger import Ledger
from botorch_mambo.loop._planning.closing import confirmations, confirmed_place
from botorch_mambo.loop._planning.searcher import View

_AMPLE_FREEDOM = 40
_UNKNOWN = Noise(0, 0)


class Estimate(NamedTuple):
    mean: float
    sem: float


class Answer(NamedTuple):
    """`calls` marks those that measure the point, and `place` is its position in the ranking."""

    point: int
    place: int
    calls: np.ndarray
    is_fresh: bool


def find_answer(ledger: Ledger, view: View) -> Answer:
    """The point that was measured afresh, whose values its choice cannot flatter, or the leader."""
    table, ranked = ledger.table, view.points
    if (place := confirmed_place(ledger, view)) is not None:
        closing = np.isin(table.order, confirmations(ledger)) & (table.point == ranked[place])
        if (closing := closing & ~np.isnan(table.value)).sum() >= 2:
            return Answer(int(ranked[place]), place, closing, True)
    return Answer(int(ranked[0]), 0, table.point == ranked[0], False)


def sample_estimate(values: np.ndarray, sems: np.ndarray, around: Noise = _UNKNOWN) -> Estimate:
    """The mean of some calls. A few can agree by chance, so the noise `around` them counts too."""
    given = ~np.isnan(values)
    values, sems, n = values[given], sems[given], int(given.sum())
    if not n:
        return Estimate(np.nan, np.nan)
    mean = float(values[0] + (values - values[0]).mean())
    if not np.isnan(sems).any():
        return Estimate(mean, float(np.linalg.norm(sems)) / n)
    borrowed = min(around.freedom, BORROWED_FREEDOM)
    if not (freedom := n - 1 + borrowed):
        return Estimate(mean, np.nan)
    variance = (np.square(values - mean).sum() + borrowed * around.variance) / freedom
    # Widened as Student's t is, so that two of these make a 95% interval.
    widening = stdtrit(max(freedom, 3), 0.975) / 1.96 if borrowed else 1
    return Estimate(mean, float(widening * (variance / n) ** 0.5))


def objective_at(answer: Answer, ledger: Ledger, view: View) -> Estimate:
    table, seen = ledger.table, view.seen
    calls, unit = answer.calls.copy(), seen.dataset.unit
    if seen.glitch is not None and seen.glitch.excess < 0:
        calls[seen.glitch.call] = False
    values, sems = (in_units(column[calls], unit) for column in (table.value, table.sem))
    if view.fit is None or ledger.is_exact:
        mean, sem = sample_estimate(values, sems)
        return Estimate(unit * mean, view.best[1] if np.isnan(sems).any() else unit * sem)
    noise = _noise_at_answer(view, view.fit)
    mean, sem = sample_estimate(values, sems, noise)
    if seen.dataset.noise_free[0] and not noise.variance:
        sem = 0.0
    elif not answer.is_fresh:
        mean, sem = _leader(view, view.fit, len(values), noise)
    return Estimate(unit * mean, unit * sem)


def _leader(view: View, fit: LocalFit, count: int, noise: Noise) -> Estimate:
    mean, sem = view.ranking.means[0, 0], view.ranking.sems[0, 0]
    least = (noise.variance / (count + BORROWED_FREEDOM)) ** 0.5
    if count == 1:  # A dip that no repeat has borne out may be luck.
        dip = (_predicted(fit)[fit.rows == view.ranking.rows[0]] - mean).max(initial=0)
        least = max(least, _unproven(noise.freedom) * dip / 2)
    return Estimate(float(mean), float(SELECTION * max(sem, least)))


def _unproven(freedom: float) -> float:
    return max(0, 1 - freedom / _AMPLE_FREEDOM)


def _predicted(fit: LocalFit) -> np.ndarray:
    """The objective at each row, as the other rows predict it."""
    return fit.warp.invert(to_array((fit.gp.rows.Y - fit.gp.leave_one_out_residuals)[:, 0]))


def _scatter(fit: LocalFit) -> float:
    """The mean square by which the objective's values miss its GP at the better rows."""
    values, predicted = fit.dataset.objective.means[fit.rows], _predicted(fit)
    fitted, sound = fit.warp.invert(to_array(fit.gp.fitted[:, 0])), values <= fit.dataset.ceiling
    good = predicted <= np.quantile(fitted[fit.is_recent], 0.75)
    # A little further out the GP allows for more error, which can hide a rare loss.
    fair = predicted <= np.quantile(values[sound] if sound.any() else 0, 0.75)
    residuals = (values - fitted)[sound & (good | (fair & (fit.distances[fit.rows] < 5)))]
    return float(np.square(residuals).sum() / max(len(residuals), 1))


def _noise_at_answer(view: View, fit: LocalFit) -> Noise:
    """The noise near the answer, with what may hide behind repeats that happened to agree."""
    dataset, glitch = view.seen.dataset, view.seen.glitch
    objective, variance, freedom = dataset.objective, view.ranking.noises[0], dataset.noises[0][1]
    if not dataset.noise_free[0]:  # A few repeats can miss losses that single calls have shown.
        variance = max(variance, _unproven(freedom) * _scatter(fit))
        if objective.has_ties and len(objective.levels) > 1:
            variance = max(variance, np.diff(objective.levels).min() ** 2 / (freedom + 2))
    if glitch is not None and glitch.excess > 0:  # It may have been a rare loss.
        variance += glitch.excess**2 / dataset.calls
    return Noise(float(variance), max(freedom, 1))


def metrics_at(
    answer: Answer, ledger: Ledger, view: View, limited: tuple[str, ...], ranking: Ranking
) -> dict[str, Estimate]:
    """The other metrics. For a limited one the model's estimate stands, if it is the surer."""
    names, estimates = list(ledger.metric_names), {}
    values, sems = (columns[answer.calls].T for columns in ledger.metrics(names))
    for name, own, own_sems in zip(names, values, sems, strict=True):
        estimate = sample_estimate(own, own_sems)
        if name in limited:
            i = limited.index(name)
            noise = Noise(ranking.noises[i + 1], view.seen.dataset.noises[i + 1].freedom)
            estimate = sample_estimate(own, own_sems, noise)
            mean, sem = (table[answer.place, i + 1] for table in (ranking.means, ranking.sems))
            if view.fit is not None and not estimate.sem <= SELECTION * sem:
                estimate = Estimate(float(mean), float(SELECTION * sem))
        if not np.isnan(estimate.mean):
            estimates[name] = estimate
    return estimates


def feasibility_of(metrics: Mapping[str, tuple[float, float]], goal: Goal) -> float:
    limited = np.reshape([metrics.get(name, (np.nan, np.nan)) for name in goal.limited], (-1, 2))
    return float(probability_within(np.stack([goal.low, goal.high]), *limited.T))
