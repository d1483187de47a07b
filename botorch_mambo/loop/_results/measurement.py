"""The answer's point, and what can be said of the objective and the other metrics there."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from botorch_mambo._readers.outcomes import Goal
from botorch_mambo.acquisition._dataset import BORROWED_FREEDOM, Noise
from botorch_mambo.acquisition._outliers import in_units
from botorch_mambo.acquisition._ranking import SELECTION, Ranking, probability_within
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.loop._data.ledger import Ledger
from botorch_mambo.loop._data.observations import extreme_unit
from botorch_mambo.loop._planning.closing import confirmations, confirmed_place
from botorch_mambo.loop._planning.searcher import View
from botorch_mambo.loop._results.noise import left_out_predictions, noise_near

_AMPLE_FREEDOM, _AMPLE_CALLS = 40, 4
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
    return Estimate(mean, float((widening(freedom) if borrowed else 1) * (variance / n) ** 0.5))


def widening(freedom: float) -> float:
    """Student's factor on an estimated standard error, so that two of them make a 95% interval."""
    return float(stdtrit(max(freedom, 3), 0.975) / 1.96)


def objective_at(answer: Answer, ledger: Ledger, view: View) -> Estimate:
    table, seen = ledger.table, view.seen
    calls, unit = answer.calls.copy(), seen.dataset.unit
    if seen.glitch is not None and seen.glitch.excess < 0:
        calls[seen.glitch.call] = False
    values, sems = (in_units(column[calls], unit) for column in (table.value, table.sem))
    if view.fit is None or ledger.is_exact:
        mean, sem = sample_estimate(values, sems)
        return Estimate(unit * mean, view.best[1] if np.isnan(sems).any() else unit * sem)
    noise = _objective_noise(view, view.fit, answer, values)
    mean, sem = sample_estimate(values, sems, noise)
    if seen.dataset.noise_free[0] and not noise.variance:
        sem = 0.0
    elif not answer.is_fresh:
        mean, sem = _leader(view, view.fit, Estimate(mean, sem), len(values), noise)
    return Estimate(unit * mean, unit * sem)


def _objective_noise(view: View, fit: LocalFit, answer: Answer, own: np.ndarray) -> Noise:
    dataset, glitch, ranking = view.seen.dataset, view.seen.glitch, view.ranking
    noise = Noise(float(ranking.noises[0]), max(dataset.noises[0].freedom, 1))
    if not dataset.noise_free[0]:
        noise = noise_near(fit, 0, ranking.rows[answer.place], own, noise.variance)
    if glitch is not None and glitch.excess > 0:  # It may have been a rare loss.
        noise = noise._replace(variance=noise.variance + glitch.excess**2 / dataset.calls)
    return noise


def _leader(view: View, fit: LocalFit, own: Estimate, count: int, noise: Noise) -> Estimate:
    """The model's estimate at the best point, with an error that allows for its selection."""
    mean, sem = view.ranking.means[0, 0], view.ranking.sems[0, 0]
    least = (noise.variance / (count + BORROWED_FREEDOM)) ** 0.5
    if count == 1:  # While few repeats show the noise, one low value may be luck.
        dip = (left_out_predictions(fit)[fit.rows == view.ranking.rows[0]] - mean).max(initial=0)
        doubt = max(0, 1 - view.seen.dataset.noises[0].freedom / _AMPLE_FREEDOM)
        least = max(least, doubt * dip / 2)
    sem = SELECTION * max(sem, least)
    if count >= _AMPLE_CALLS:  # Noise elsewhere can blur the model, but not the point's own calls.
        sem = min(sem, np.hypot(SELECTION * own.sem, own.mean - mean))
    return Estimate(float(mean), float(sem))


def metrics_at(
    answer: Answer, ledger: Ledger, view: View, limited: tuple[str, ...], ranking: Ranking
) -> dict[str, Estimate]:
    """The other metrics. For a limited one the model's estimate stands, if it is the surer."""
    names, estimates = list(ledger.metric_names), {}
    values, sems = (columns[answer.calls].T for columns in ledger.metrics(names))
    for name, own, own_sems in zip(names, values, sems, strict=True):
        unit = view.seen.limit_units[limited.index(name)] if name in limited else extreme_unit(own)
        own, own_sems = own / unit, own_sems / unit
        estimate = sample_estimate(own, own_sems)
        if name in limited:
            i = limited.index(name)
            noise = _limited_noise(view, ranking, i + 1, answer.place, own)
            estimate = sample_estimate(own, own_sems, noise)
            mean, sem = (table[answer.place, i + 1] for table in (ranking.means, ranking.sems))
            if view.fit is not None and not estimate.sem <= SELECTION * sem:
                estimate = Estimate(float(mean), float(SELECTION * sem))
        elif view.fit is not None and np.isnan(own_sems).all():
            estimate = estimate._replace(sem=estimate.sem * widening((~np.isnan(own)).sum() - 1))
        if not np.isnan(estimate.mean):
            estimates[name] = Estimate(float(unit * estimate.mean), float(unit * estimate.sem))
    return estimates


def _limited_noise(view: View, ranking: Ranking, output: int, place: int, own: np.ndarray) -> Noise:
    """Events and counts keep the search's estimate, which allows for the variance on the limit."""
    dataset = view.seen.dataset
    noise = Noise(ranking.noises[output], dataset.noises[output].freedom)
    is_continuous = not (dataset.noise_free[output] or dataset.outputs[output].has_ties)
    if view.fit is not None and view.seen.objectives is None and is_continuous:
        return noise_near(view.fit, output, ranking.rows[place], own, noise.variance)
    return noise


def feasibility_of(metrics: Mapping[str, tuple[float, float]], goal: Goal) -> float:
    limited = np.reshape([metrics.get(name, (np.nan, np.nan)) for name in goal.limited], (-1, 2))
    return float(probability_within(np.stack([goal.low, goal.high]), *limited.T))
