"""The best estimate of every objective at each point, and the front that they make."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from botorch_mambo.acquisition._pareto.hypervolume import greedy_subset, non_dominated
from botorch_mambo.acquisition._pareto.objectives import MOST_POINTS, Objectives
from botorch_mambo.acquisition._ranking import Ranking, judge, rank_by_sample_mean, shortfalls
from botorch_mambo.acquisition._region import NEAR
from botorch_mambo.acquisition._region.fit import Hyperparameters, LocalFit, to_array
from botorch_mambo.acquisition._region.state import State


@dataclass(frozen=True)
class Estimates:
    """Of the rows that could be on the front.

    Attributes:
        first: The first objective and the limited outputs. Its `rows` are those of the others.
        means, sems: `rows x m`.
    """

    objectives: Objectives
    first: Ranking
    means: np.ndarray
    sems: np.ndarray

    @classmethod
    def of(cls, objectives: Objectives | None, states: Sequence[State]) -> "Estimates":
        """Each row is judged by the models of the region nearest to it, if there are regions."""
        assert objectives is not None
        regions: list[State] = []
        for state in states:  # One fit speaks for all the centres within its radius.
            if all(
                other.metric.squared_norms(state.centre - other.centre) > 1 for other in regions
            ):
                regions.append(state)
        rankings = [_judged(objectives, i, regions) for i in range(len(objectives))]
        first, dataset = rankings[0], objectives.datasets[0]
        means = np.stack([each.means[:, 0] for each in rankings], 1)
        sems = np.stack([each.sems[:, 0] for each in rankings], 1)
        # Points that mostly work, and of those the ones likely to meet the limits, or the nearest.
        kept = np.arange(len(first))
        for faults in (dataset.is_flaky[first.rows], shortfalls(dataset, first)):
            kept = kept[faults[kept] == faults[kept].min(initial=faults.max(initial=0))]
        return cls(objectives, first.at(kept), means[kept], sems[kept])

    @cached_property
    def unbiased(self) -> np.ndarray:
        """`means`, less the allowance for luck at points far from all regions."""
        return np.where(
            self.first.near[:, None], self.means, self.objectives.means[self.first.rows]
        )

    @cached_property
    def bounds(self) -> np.ndarray:
        """Scaled values that the points surely reach."""
        return self.objectives.scale(self.means + np.nan_to_num(self.sems))

    @cached_property
    def places(self) -> np.ndarray:
        """Those of the whole front."""
        return non_dominated(self.bounds)

    @cached_property
    def reference(self) -> np.ndarray:
        """Scaled. Where the user's is lacking or out of reach, it lies just beyond the front."""
        objectives, front = self.objectives, self.bounds[self.places]
        given = objectives.scale(objectives.reference)
        for reference in (np.where(np.isfinite(objectives.reference), given, 0.2), 0.2 + 0 * given):
            if (front < reference).all(1).any():
                return reference
        return front.max(0) + 0.2

    def spread(self, count: int = MOST_POINTS) -> np.ndarray:
        """The places of a few points that keep most of the front's hypervolume."""
        front = self.bounds[self.places]
        return self.places[greedy_subset(front, front[:0], self.reference, count)]


def _judged(objectives: Objectives, i: int, regions: Sequence[State]) -> Ranking:
    """Objective `i` at the eligible rows, in their order."""
    dataset = objectives.datasets[i]
    if not regions or dataset.noise_free.all():
        ranking = rank_by_sample_mean(dataset)
        return ranking.at(ranking.rows.argsort())
    distances = np.stack([to_array(s.metric.squared_norms(dataset.X - s.centre)) for s in regions])
    nearest, whole = distances.argmin(0), None
    for j, state in enumerate(regions):
        own = (nearest == j) & dataset.eligible
        if whole is not None and not (own & (distances[j] < NEAR**2)).any():
            continue
        start = _start(state, objectives.scale.extent[i], len(dataset.limited))
        for _ in range(2):  # A fit goes by the variances that it is given, and then improves them.
            fit = LocalFit(dataset, state.centre, state.metric, start)
            start = fit.hyperparameters
        ranking = judge(fit, np.flatnonzero((own & (fit.distances < NEAR))[fit.rows]))
        whole = ranking if whole is None else whole.merged(ranking, own[ranking.rows])
    assert whole is not None
    return whole


def _start(state: State, extent: float, has_limits: int) -> Hyperparameters | None:
    """The variances of a region's own objective, which is scaled, for one that is not."""
    if state.hyperparameters is None:
        return None
    logs = state.hyperparameters.log_variances[: None if has_limits else 1].clone()
    logs[0] += 2 * np.log(1.5 * extent)
    return state.hyperparameters._replace(log_variances=logs)
