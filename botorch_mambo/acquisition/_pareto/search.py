"""The search for a front: a list of regions, each with a scalarisation of its own.

All regions model all rows. The first climbs toward the middle of the front. Once it slows, others
branch off from it toward the ends, and the gaps between them are filled.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._hedge import Hedge
from botorch_mambo.acquisition._pareto.objectives import Objectives, Scale, offsets_of, scalarise
from botorch_mambo.acquisition._portfolio import GLOBAL, Search, region_name
from botorch_mambo.acquisition._ranking import Ranking
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._region.region import Region
from botorch_mambo.acquisition._strategies.filling import Filling
from botorch_mambo.acquisition._strategies.front_region import FrontRegion
from botorch_mambo.acquisition._strategies.global_search import GlobalSearch
from botorch_mambo.acquisition._strategies.protocol import Arrival, Ask, Strategy
from botorch_mambo.models._local import Metric


@dataclass
class FrontSearch(Search):
    """
    Attributes:
        latest: The region that last acted on new values.
        births: The number of rows that there were when each region began.
        scales: The `Scale` by which each region last saw the objectives.
    """

    latest: int
    births: np.ndarray
    scales: np.ndarray

    @classmethod
    def new_strategies(cls, none: Tensor, objectives: int) -> dict[str, Strategy]:
        regions = {region_name(j): FrontRegion(j) for j in range(len(offsets_of(objectives)))}
        return {"filling": Filling(none), **regions, GLOBAL: GlobalSearch(none)}

    @classmethod
    def starting(
        cls,
        objectives: Objectives,
        domain: Domain,
        seed: int,
        trusted: np.ndarray,
        step: np.ndarray | None,
    ) -> Self:
        middle = objectives.scalarised(offsets_of(len(objectives))[0])
        region = Region.first(middle, domain, seed, trusted, step)
        births, scales = np.zeros(1, dtype=int), np.array([objectives.scale])
        strategies = cls.new_strategies(middle.X[:0], len(objectives))
        return cls([region], strategies, {}, 0, births, scales)

    def update(
        self, objectives: Objectives, domain: Domain, hedge: Hedge | None = None
    ) -> tuple[LocalFit, Ranking]:
        X, seen = objectives.datasets[0].X, max(region.seen for region in self.regions)
        due = [j for j, region in enumerate(self.regions) if region.own_rows(X)[0].any()]
        for j in due or [self.latest]:
            fit, ranking = self._update_region(j, objectives, domain)
        before = replace(self.regions[self.latest], seen=seen)
        self._tell_strategies(Arrival(fit.dataset, domain, self.regions, before, ranking))
        return fit, ranking

    def propose(self, q: int, ask: Ask) -> dict[str, Tensor]:
        if self._should_branch(ask):
            self._branch(ask.data, ask.domain)
        return super().propose(q, ask)

    def adopt_lengthscales(self, shape: Metric, objectives: Objectives) -> None:
        for region, offsets in zip(self.regions, offsets_of(len(objectives)), strict=False):
            region.adopt_lengthscales(shape, objectives.scalarised(offsets))

    def _update_region(
        self, j: int, objectives: Objectives, domain: Domain
    ) -> tuple[LocalFit, Ranking]:
        region, offsets = self.regions[j], offsets_of(len(objectives))[j]
        dataset, here = objectives.scalarised(offsets), _values_at(region, objectives)
        # The scale follows the front. A change that only the new scale causes is not a gain.
        was = Scale(*self.scales[j])
        region.shift(scalarise(objectives.scale(here), offsets) - scalarise(was(here), offsets))
        self.scales, self.latest = self.scales.copy(), j
        self.scales[j] = objectives.scale
        # An older row that suits a new region by chance would undo what its parent has gained.
        is_newer = np.arange(len(dataset)) >= self.births[j]
        return region.update(replace(dataset, eligible=dataset.eligible & is_newer), domain)

    def _should_branch(self, ask: Ask) -> bool:
        """Whether the regions so far gain less than new ones would add, or time is short."""
        m, count = len(ask.data), len(self.regions)
        least = ask.settings.branching_gain / count
        is_slow = all(r.age >= 2 * r.sweep and r.gain < least for r in self.regions)
        is_late = count == 1 and ask.points_left < len(ask.dataset) and self.has_probed
        return count < len(offsets_of(m)) and (is_late or (is_slow and ask.points_left >= 8 * m))

    def _branch(self, objectives: Objectives, domain: Domain) -> None:
        """Add a region for each objective, each starting from the old one that suits it best."""
        m, parents = len(objectives), list(self.regions)
        places = objectives.scale(np.array([_values_at(parent, objectives) for parent in parents]))
        for j in range(len(parents), len(parents) + m):
            parent = parents[int(scalarise(places, offsets_of(m)[j]).argmin())]
            self.regions.append(parent.branch(_random.derive_seed(parent.seed, j)))
            self.births = np.append(self.births, len(objectives.datasets[0]))
            self.scales = np.vstack([self.scales, [objectives.scale]])
            self._update_region(j, objectives, domain)
            self.regions[j].age = 0


def _values_at(region: Region, objectives: Objectives) -> np.ndarray:
    """The sample means of the row nearest to a region's centre."""
    dataset = objectives.datasets[0]
    distances = region.metric.squared_norms(dataset.X - region.centre).cpu().numpy()
    return objectives.means[np.where(dataset.objective.counts > 0, distances, np.inf).argmin()]
