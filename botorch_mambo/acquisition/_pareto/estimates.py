"""The best estimate of every objective at each point, and the front that they make."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from botorch_mambo.acquisition._pareto.hypervolume import non_dominated
from botorch_mambo.acquisition._pareto.objectives import MOST_POINTS, Objectives
from botorch_mambo.acquisition._pareto.selection import representatives
from botorch_mambo.acquisition._ranking import Ranking, judge, rank_by_sample_mean, shortfalls
from botorch_mambo.acquisition._region import NEAR
from botorch_mambo.acquisition._region.fit import Hyperparameters, LocalFit, to_array
from botorch_mambo.acquisition._region.state import State

# Tuned. Where the user gave no reference, it lies this far beyond the front, in its extents. One
# that was given is moved in to the second distance, so that the points' volumes still differ.
_INFERRED_MARGIN, _FURTHEST_MARGIN = 0.2, 1.0
_CLEAR_LEAD = 2  # A difference of this many standard errors is not put down to noise.


@dataclass(frozen=True)
class Estimates:
    """The objectives at the rows that could be on the front. A place is a position among these.

    Attributes:
        first: The ranking of the first objective and the limited outputs. Its `rows` has the
            dataset's row at each place.
        means, sems: `places x m`. Far from all regions, the means include an allowance for luck.
    """

    objectives: Objectives
    first: Ranking
    means: np.ndarray
    sems: np.ndarray

    @classmethod
    def of(cls, objectives: Objectives | None, states: Sequence[State]) -> "Estimates":
        """Each row is estimated by the models of the nearest region, if there are regions."""
        assert objectives is not None
        regions: list[State] = []
        for state in states:  # One fit serves all the centres within its radius.
            if all(
                other.metric.squared_norms(state.centre - other.centre) > 1 for other in regions
            ):
                regions.append(state)
        rankings = [_judged(objectives, i, regions) for i in range(len(objectives))]
        first, dataset = rankings[0], objectives.datasets[0]
        means = np.stack([each.means[:, 0] for each in rankings], 1)
        sems = np.stack([each.sems[:, 0] for each in rankings], 1)
        # A model cannot tell noise from its own misfit. Until repeats or sems show some noise, the
        # observed values stand, and what the model cannot explain only sets their errors.
        for i in np.flatnonzero(~objectives.shows_noise):
            means[:, i] = objectives.means[first.rows, i]
            if regions:
                sems[:, i] = np.maximum(sems[:, i], rankings[i].noises[0] ** 0.5)
        # Keep the points that seldom fail. Of those, keep the ones that are likely to meet the
        # limits, or else the nearest misses.
        kept = np.arange(len(first))
        for faults in (dataset.is_flaky[first.rows], shortfalls(dataset, first)):
            kept = kept[faults[kept] == faults[kept].min(initial=faults.max(initial=0))]
        return cls(objectives, first.at(kept), means[kept], sems[kept])

    @cached_property
    def unbiased(self) -> np.ndarray:
        """`means`, without the allowance for luck."""
        return np.where(
            self.first.near[:, None], self.means, self.objectives.means[self.first.rows]
        )

    @cached_property
    def errors(self) -> np.ndarray:
        """`sems` for the objectives that have shown noise, and 0 for the others."""
        return np.where(self.objectives.shows_noise, np.nan_to_num(self.sems), 0)

    @cached_property
    def _cautious(self) -> np.ndarray:
        """The means plus one standard error, so that a well measured point beats a lucky one."""
        return self.means + self.errors

    @cached_property
    def bounds(self) -> np.ndarray:
        """The means plus one standard error, on the objectives' common scale."""
        return self.objectives.scale(self._cautious)

    @cached_property
    def places(self) -> np.ndarray:
        """The places of the whole front. Scaling could round small differences away."""
        return non_dominated(self._cautious)

    @cached_property
    def reference(self) -> np.ndarray:
        """The scaled reference that the search aims to beat. Some point always beats it."""
        objectives, front = self.objectives, self.bounds[self.places]
        inferred = np.full(len(objectives), _INFERRED_MARGIN)
        given = np.minimum(objectives.scale(objectives.reference), _FURTHEST_MARGIN)
        for reference in (np.where(np.isfinite(objectives.reference), given, inferred), inferred):
            if (front < reference).all(1).any():
                return reference
        return front.max(0) + _INFERRED_MARGIN

    def beat_reference(self, places: np.ndarray) -> np.ndarray:
        """Which of these places beat every entry of the reference that the user gave."""
        return (self.means[places] < self.objectives.reference).all(1)

    @cached_property
    def wanted(self) -> np.ndarray:
        """The places of the front that the user wants to see."""
        places = self.places
        for keep in (self._have_no_penalty, self.beat_reference, self._are_real_trade_offs):
            if (kept := keep(places)).any():
                places = places[kept]
        return places

    def spread(self, count: int = MOST_POINTS) -> np.ndarray:
        """The `wanted` places, or `count` of them with their ends and most of their hypervolume."""
        places, reference = self.wanted, self.objectives.reference
        if not self.beat_reference(places).all():
            reference = np.full(len(reference), np.inf)
        return places[representatives(self._cautious[places], reference, count)]

    def _have_no_penalty(self, places: np.ndarray) -> np.ndarray:
        return ~self.objectives.is_penalised[self.first.rows[places]]

    def _are_real_trade_offs(self, places: np.ndarray) -> np.ndarray:
        """False for a point far out in one objective whose lead in the others may be only noise."""
        is_inferred = np.isinf(self.objectives.reference)
        is_inside = (self.bounds[places] < self.reference)[:, is_inferred].all(1)
        means, errors = self.means[places], self.errors[places]
        is_real = np.ones(len(places), dtype=bool)
        for i in np.flatnonzero(~is_inside):
            slack = _CLEAR_LEAD * np.hypot(errors[is_inside], errors[i])
            is_real[i] = not (means[is_inside] <= means[i] + slack).all(1).any()
        return is_real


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
        for _ in range(2):  # A fit uses the variances that it is given, and returns better ones.
            fit = LocalFit(dataset, state.centre, state.metric, start)
            start = fit.hyperparameters
        ranking = judge(fit, np.flatnonzero((own & (fit.distances < NEAR))[fit.rows]))
        whole = ranking if whole is None else whole.merged(ranking, own[ranking.rows])
    assert whole is not None
    return whole


def _start(state: State, extent: float, has_limits: int) -> Hyperparameters | None:
    """A region's variances, converted from its scaled objective to one in its own units."""
    if state.hyperparameters is None:
        return None
    logs = state.hyperparameters.log_variances[: None if has_limits else 1].clone()
    logs[0] += 2 * np.log(1.5 * extent)
    return state.hyperparameters._replace(log_variances=logs)
