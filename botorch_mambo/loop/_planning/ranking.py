"""Which evaluated points look best, and how sure that is."""

from dataclasses import dataclass

import numpy as np

from botorch_mambo.acquisition._estimates import Estimates, chance_within
from botorch_mambo.loop._data.ledger import Ledger
from botorch_mambo.loop._data.observations import Observations
from botorch_mambo.loop._data.targets import BORROWED_FREEDOM, Summary, Warp


@dataclass(frozen=True)
class Ranking:
    """The points that may be the answer, best first. The objective is `origin + unit * means`.

    Attributes:
        means, sems: `points x outputs`: the objective, then the limited metrics.
        variances: Of one call of the objective at each point.
        chances: That the limits hold.
    """

    points: np.ndarray
    means: np.ndarray
    sems: np.ndarray
    variances: np.ndarray
    chances: np.ndarray
    is_noise_free: bool
    unit: float
    origin: float = 0.0

    @property
    def best(self) -> tuple[float, float]:
        if not len(self.points):
            return np.nan, np.nan
        return self.origin + self.unit * float(self.means[0, 0]), self.unit * float(self.sems[0, 0])


def rank_by_estimates(seen: Observations, estimates: Estimates) -> Ranking:
    evidence, rows = seen.evidence, estimates.rows
    objective = evidence.objective
    squares = objective.squares[rows] + BORROWED_FREEDOM * estimates.variances[0]
    variances = squares / (objective.freedom[rows] + BORROWED_FREEDOM)
    is_noise_free = all(output.is_noise_free for output in (objective, *evidence.limited))
    return Ranking(
        seen.points[rows],
        estimates.means,
        estimates.sems,
        variances,
        estimates.chances,
        is_noise_free and seen.glitch is None,
        seen.unit,
    )


def rank_by_sample_mean(ledger: Ledger, seen: Observations, warp: Warp) -> Ranking:
    """The paper's ranking. Under limits, points whose sample means meet them come first."""
    points, values = ledger.columns()
    summary, evidence = Summary.of(points, warp(values)), seen.evidence
    rows, variances = np.flatnonzero(evidence.eligible), summary.variances(shrink=False)
    sems = np.sqrt(variances / np.maximum(summary.counts, 1))
    means, sems = [summary.means], [sems if summary.freedom.any() else sems * np.nan]
    for output in evidence.limited:
        means.append(output.means)
        sems.append(np.sqrt(output.noise().variance / np.maximum(output.counts, 1)))
    table, errors = np.stack(means, 1)[rows], np.stack(sems, 1)[rows]
    low, high = evidence.limits
    miss = np.nan_to_num(np.maximum(low - table[:, 1:], table[:, 1:] - high), nan=np.inf).clip(0)
    order = np.lexsort([table[:, 0], miss.sum(1)])
    table, errors, rows = table[order], errors[order], rows[order]
    chances = chance_within(evidence.limits, table[:, 1:], errors[:, 1:])
    return Ranking(
        summary.points[rows], table, errors, variances[rows], chances, False, warp.scale, warp.knee
    )
