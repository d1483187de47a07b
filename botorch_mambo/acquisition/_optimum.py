"""The search for the optimum of one objective."""

import copy
from typing import Self

import numpy as np
from torch import Tensor

from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._portfolio import GLOBAL, REGION, Search
from botorch_mambo.acquisition._ranking import Ranking
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._region.region import Region
from botorch_mambo.acquisition._strategies.challenger import Challenger
from botorch_mambo.acquisition._strategies.context import ContextSearch
from botorch_mambo.acquisition._strategies.global_search import GlobalSearch
from botorch_mambo.acquisition._strategies.incumbent import Incumbent
from botorch_mambo.acquisition._strategies.protocol import Arrival, Strategy
from botorch_mambo.models._local import Metric


class OptimumSearch(Search):
    """The first region is the incumbent, and a second one is the challenger."""

    @classmethod
    def new_strategies(cls, none: Tensor, objectives: int) -> dict[str, Strategy]:
        return {
            "context": ContextSearch(),
            REGION: Incumbent(),
            "challenger": Challenger(none),
            GLOBAL: GlobalSearch(none),
        }

    @classmethod
    def starting(
        cls,
        dataset: Dataset,
        domain: Domain,
        seed: int,
        trusted: np.ndarray,
        step: np.ndarray | None,
    ) -> Self:
        region = Region.first(dataset, domain, seed, trusted, step)
        strategies = cls.new_strategies(dataset.X[:0], 1) | {
            "challenger": Challenger(region.centre[None])
        }
        return cls([region], strategies, {})

    def update(self, dataset: Dataset, domain: Domain) -> tuple[LocalFit, Ranking]:
        before = copy.copy(self.regions[0])
        fit, ranking = self.regions[0].update(dataset, domain)
        reachable = ranking.among(domain.within_reach(dataset.X))
        self._tell_strategies(Arrival(dataset, domain, self.regions, before, reachable))
        return fit, ranking

    def adopt_lengthscales(self, shape: Metric, dataset: Dataset) -> None:
        self.regions[0].adopt_lengthscales(shape, dataset)
        if not self.regions[0].age:  # The challenger has the shape that has just been dropped.
            del self.regions[1:]
