"""The acquisition rule for a front: a list of regions, each with a scalarisation of its own.

All regions model all rows. The first climbs toward the middle of the front. Once it slows, others
branch off from it toward the ends, and the gaps between them are filled.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._optimum import OptimumSearch
from botorch_mambo.acquisition._pareto import constants as c
from botorch_mambo.acquisition._pareto.estimates import Estimates
from botorch_mambo.acquisition._pareto.fill import fill
from botorch_mambo.acquisition._pareto.objectives import Objectives, Scale, scalarise
from botorch_mambo.acquisition._region.region import TrustRegion
from botorch_mambo.acquisition._region.state import State
from botorch_mambo.acquisition._rule import CLOSING, GLOBAL, Assessment, Rule
from botorch_mambo.models._local import Metric
from botorch_mambo.models._view import ModelView

FILL, FIRST_REGION = 1, 2


def offsets_of(m: int) -> np.ndarray:
    """A row for each region: the middle, the best of each objective, and the places between."""
    between = c.END / 2 if m == 2 else c.END - 0.2
    return np.vstack([np.zeros(m), c.END * np.eye(m), -between * np.eye(m)])


@dataclass(frozen=True)
class FrontSearch(Rule[Objectives]):
    """
    Attributes:
        visited: The points that filled gaps.
        latest: The region that last acted on new values.
        births: The rows that there were when each region began.
        scales: The `Scale` by which each last saw the objectives.
    """

    latest: int = 0
    births: np.ndarray = field(default_factory=lambda: np.zeros(1, dtype=int))
    scales: np.ndarray = field(default_factory=lambda: np.zeros((0, 2, 0)))

    @classmethod
    def starting(cls, objectives: Objectives, *arguments: Any) -> Self:
        """As a search for the middle of the front would."""
        offsets = offsets_of(len(objectives))
        one = OptimumSearch.starting(objectives.scalarised(offsets[0]), *arguments)
        credits, scales = np.zeros(FIRST_REGION + len(offsets)), np.array([objectives.scale])
        return cls(one.regions, one.explored, one.explored, credits, scales=scales)

    def assessed(self, objectives: Objectives, domain: Domain) -> Assessment:
        X, states = objectives.datasets[0].X, self.states
        due = [j for j, state in enumerate(states) if state.own_rows(X)[0].any()]
        search = self
        for j in due or [self.latest]:
            search, fit, ranking = search._observed(j, objectives, domain)
        before = replace(search.states[search.latest], seen=max(state.seen for state in states))
        return Assessment(search._credited(fit.dataset, ranking, before), fit, ranking)

    def _observed(self, j: int, objectives: Objectives, domain: Domain) -> Assessment:
        region, offsets = self.regions[j]._copy(), offsets_of(len(objectives))[j]
        dataset, here = objectives.scalarised(offsets), _values_at(region._state, objectives)
        # The scale follows the front. What that alone changes is no gain.
        was, scales = Scale(*self.scales[j]), self.scales.copy()
        region._state.shift(
            scalarise(objectives.scale(here), offsets) - scalarise(was(here), offsets)
        )
        scales[j] = objectives.scale
        # An older row that suits a new region by chance would undo what its parent has gained.
        is_newer = np.arange(len(dataset)) >= self.births[j]
        fit, ranking = region._observe(
            replace(dataset, eligible=dataset.eligible & is_newer), domain
        )
        regions = (*self.regions[:j], region, *self.regions[j + 1 :])
        return Assessment(replace(self, regions=regions, scales=scales, latest=j), fit, ranking)

    def _branched(self, objectives: Objectives, domain: Domain, points_left: float) -> Self:
        """With more regions, once those so far gain less than these would add, or time is short."""
        m, rows, states = len(objectives), len(objectives.datasets[0]), self.states
        count, most = len(states), len(offsets_of(m))
        least = c.SPREADING / count
        is_slow = all(state.age >= 2 * state.sweep and state.gain < least for state in states)
        is_late = count == 1 and points_left < rows and states[0].age > 0
        if count == most or not (is_late or (is_slow and points_left >= 8 * m)):
            return self
        search = self
        places = objectives.scale(np.array([_values_at(state, objectives) for state in states]))
        for j in range(count, count + m):
            parent = states[int(scalarise(places, offsets_of(m)[j]).argmin())]
            child = parent.branch(_random.derive_seed(parent.seed, j))
            search = replace(
                search,
                regions=(*search.regions, TrustRegion._of(child)),
                births=np.append(search.births, rows),
                scales=np.vstack([search.scales, [objectives.scale]]),
            )
            search = search._observed(j, objectives, domain).search
            search.states[j].age = 0
        return search

    def earnings(self, dataset: Dataset, points_left: float) -> np.ndarray:
        """The regions share up to 1 by their gains in a sweep, and the gaps get what they leave."""
        earnings, states = np.zeros(len(self.credits)), self.states
        if points_left <= min(c.LAST_FILLING * len(dataset), 2 * c.MOST_POINTS) and len(states) > 1:
            return np.eye(len(earnings))[FILL]
        hidden = c.RESOLUTION / (20 if dataset.noise_free.all() else 1)  # Noise hides small gains.
        gains = np.array([hidden + max(s.gain, c.SPREADING * (s.age < s.sweep)) for s in states])
        earnings[FIRST_REGION:][: len(states)] = gains / max(gains.sum(), c.RESOLUTION * len(gains))
        # Without a budget, the front may be wanted at any time.
        filling = c.FILLING * (1 if points_left < np.inf else 3) + max(1 - earnings.sum(), 0)
        earnings[FILL] = filling * (len(states) > 1)
        earnings[GLOBAL] = self.global_earnings * (points_left > CLOSING * len(dataset))
        return earnings

    def probing(
        self,
        objectives: Objectives,
        q: int,
        points_left: float,
        domain: Domain,
        generator: Generator,
    ) -> tuple[Self, Tensor]:
        """The regions' points, and those that fill gaps. Centres come first among the latter."""
        search = self._branched(objectives, domain, points_left)
        middle = objectives.scalarised(np.zeros(len(objectives)))
        search, counts = search.allotted(q, middle, points_left)
        regions = tuple(region._copy() for region in search.regions)
        points, filled = [self.visited[:0]], self.visited
        if counts[FILL]:
            for region in regions:
                if counts[FILL] and domain.is_new(domain.snap(region._state.centre[None])):
                    points.append(region._propose(1, domain, generator, closing=True))
                    counts[FILL] -= 1
        if counts[FILL]:
            estimates = Estimates.of(objectives, search.states)
            points.append(fill(estimates, int(counts[FILL]), filled, domain, generator))
            filled = torch.cat([filled, points[-1]])[-8 * c.MOST_POINTS :]
            # Without a gap worth a call, only a better centre can help.
            idlest = int(np.argmin([state.asked for state in search.states]))
            counts[FIRST_REGION + idlest] += counts[FILL] - len(points[-1])
        for region, count in zip(regions, counts[FIRST_REGION:], strict=False):
            if count:
                points.append(region._propose(int(count), domain, generator))
        return replace(search, regions=regions, visited=filled), torch.cat(points)

    def considering(self, aggregate: ModelView, objectives: Objectives) -> Self:
        regions = [region._copy() for region in self.regions]
        shape = Metric.of_sensitivity(*aggregate.relevance())
        for region, offsets in zip(regions, offsets_of(len(objectives)), strict=False):
            region._consider(shape, objectives.scalarised(offsets))
        return replace(self, regions=tuple(regions))


def _values_at(state: State, objectives: Objectives) -> np.ndarray:
    """The sample means of the row nearest to a region's centre."""
    dataset = objectives.datasets[0]
    distances = state.metric.squared_norms(dataset.X - state.centre).cpu().numpy()
    return objectives.means[np.where(dataset.objective.counts > 0, distances, np.inf).argmin()]
