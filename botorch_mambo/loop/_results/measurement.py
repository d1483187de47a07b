"""The answer's point, and what can be said of the objective and the other metrics there."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from botorch_mambo.acquisition._estimates import SELECTION
from botorch_mambo.acquisition._evidence import Noise
from botorch_mambo.loop._data.ledger import CONFIRMATION, Ledger
from botorch_mambo.loop._data.observations import in_units
from botorch_mambo.loop._data.targets import BORROWED_FREEDOM
from botorch_mambo.loop._planning.guide import View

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
    table, ranked, last = ledger.table, view.ranking.points, ledger.orders[-1]
    closing = (table.order == len(ledger.orders) - 1) & ~np.isnan(table.value)
    if last.stage == CONFIRMATION and closing.sum() >= 2 and last.point in ranked:
        return Answer(last.point, int((ranked == last.point).argmax()), closing, True)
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
    table, ranking, seen = ledger.table, view.ranking, view.seen
    calls, unit = answer.calls.copy(), seen.unit
    if seen.glitch is not None and seen.glitch.excess < 0:
        calls[seen.glitch.call] = False
    values, sems = (in_units(column[calls], unit) for column in (table.value, table.sem))
    if view.assessment is None or ledger.is_exact:
        mean, sem = sample_estimate(values, sems)
        return Estimate(unit * mean, ranking.best[1] if np.isnan(sems).any() else unit * sem)
    noise = _noise_at_answer(view)
    mean, sem = sample_estimate(values, sems, noise)
    if seen.evidence.objective.is_noise_free and not noise.variance:
        sem = 0.0
    elif not answer.is_fresh:
        mean, sem = _leader(view, len(values), noise)
    return Estimate(unit * mean, unit * sem)


def _leader(view: View, count: int, noise: Noise) -> Estimate:
    assert view.assessment is not None
    mean, sem = view.ranking.means[0, 0], view.ranking.sems[0, 0]
    least = (noise.variance / (count + BORROWED_FREEDOM)) ** 0.5
    if count == 1:  # A dip that no repeat has borne out may be luck.
        around, row = view.assessment.around, view.assessment.estimates.rows[0]
        dip = (around.expected()[around.rows == row] - mean).max(initial=0)
        least = max(least, _unproven(noise.freedom) * dip / 2)
    return Estimate(float(mean), float(SELECTION * max(sem, least)))


def _unproven(freedom: float) -> float:
    return max(0, 1 - freedom / _AMPLE_FREEDOM)


def _noise_at_answer(view: View) -> Noise:
    """The noise near the answer, with what may hide behind repeats that happened to agree."""
    assert view.assessment is not None
    objective, glitch = view.seen.evidence.objective, view.seen.glitch
    variance, freedom = view.assessment.estimates.variances[0], objective.noise().freedom
    if not objective.is_noise_free:  # A few repeats can miss losses that single calls have shown.
        variance = max(variance, _unproven(freedom) * view.assessment.around.scatter())
    if glitch is not None and glitch.excess > 0:  # It may have been a rare loss.
        variance += glitch.excess**2 / view.seen.evidence.calls
    if objective.has_ties and not objective.is_noise_free:
        levels = np.unique(np.concatenate([objective.lowest, objective.highest]))
        levels = levels[np.isfinite(levels)]
        if len(levels) > 1:
            variance = max(variance, np.diff(levels).min() ** 2 / (freedom + 2))
    return Noise(float(variance), max(freedom, 1))


def metrics_at(
    answer: Answer, ledger: Ledger, view: View, limited: tuple[str, ...]
) -> dict[str, Estimate]:
    """The other metrics. For a limited one the model's estimate stands, if it is the surer."""
    names, estimates = list(ledger.metric_names), {}
    values, sems = (columns[answer.calls].T for columns in ledger.metrics(names))
    for name, own, own_sems in zip(names, values, sems, strict=True):
        estimate = sample_estimate(own, own_sems)
        if name in limited:
            i = limited.index(name)
            noise = view.seen.evidence.limited[i].noise()
            if view.assessment is not None:
                noise = Noise(view.assessment.estimates.variances[i + 1], noise.freedom)
            estimate = sample_estimate(own, own_sems, noise)
            mean, sem = (
                table[answer.place, i + 1] for table in (view.ranking.means, view.ranking.sems)
            )
            if view.assessment is not None and not estimate.sem <= SELECTION * sem:
                estimate = Estimate(float(mean), float(SELECTION * sem))
        if not np.isnan(estimate.mean):
            estimates[name] = estimate
    return estimates
