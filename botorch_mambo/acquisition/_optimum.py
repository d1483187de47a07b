"""The search for the optimum of one objective."""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._hedge import Hedge, stacking_sums
from botorch_mambo.acquisition._portfolio import GLOBAL, REGION, Search
from botorch_mambo.acquisition._ranking import Ranking
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._region.region import Region
from botorch_mambo.acquisition._strategies.challenger import Challenger
from botorch_mambo.acquisition._strategies.changes import ChangeSearch
from botorch_mambo.acquisition._strategies.context import ContextSearch
from botorch_mambo.acquisition._strategies.global_search import GlobalSearch
from botorch_mambo.acquisition._strategies.incumbent import Incumbent
from botorch_mambo.acquisition._strategies.protocol import Arrival, Strategy
from botorch_mambo.models._local import Metric


@dataclass
class OptimumSearch(Search):
    """The first region is the incumbent, and a second one is the challenger.

    Attributes:
        stacking_numerator, stacking_denominator: The running sums of `stacking_sums`.
    """

    stacking_numerator: float = 0.0
    stacking_denominator: float = 0.0

    @classmethod
    def new_strategies(cls, none: Tensor, objectives: int) -> dict[str, Strategy]:
        return {
            "context": ContextSearch(),
            "changes": ChangeSearch(),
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
        strategies = cls.new_strategies(dataset.X[:0], 1)
        strategies["challenger"] = Challenger(region.centre[None])
        return cls([region], strategies, {})

    def update(
        self, dataset: Dataset, domain: Domain, hedge: Hedge | None = None
    ) -> tuple[LocalFit, Ranking]:
        before = copy.copy(self.regions[0])
        fit, ranking = self.regions[0].update(dataset, domain, hedge)
        reachable = ranking.among(domain.within_reach(dataset.X))
        self._tell_strategies(Arrival(dataset, domain, self.regions, before, reachable))
        return fit, ranking

    @property
    def aggregate_weight(self) -> float:
        """Where noise hides the difference between the models, a prior keeps it near a half."""
        if not self.stacking_denominator:
            return 0.0
        settings = self.regions[0].settings
        prior = settings.stacking_prior
        weight = (self.stacking_numerator + prior / 2) / (self.stacking_denominator + prior)
        return min(weight, 1.0) if weight >= settings.least_aggregate_weight else 0.0

    def weigh_aggregate(self, fit: LocalFit, rows: np.ndarray, predicted: np.ndarray) -> None:
        """Compare the local fit with the aggregate's held-out estimates at these rows."""
        numerator, denominator = stacking_sums(fit, rows, predicted)
        memory = fit.settings.stacking_memory
        self.stacking_numerator = memory * self.stacking_numerator + numerator
        self.stacking_denominator = memory * self.stacking_denominator + denominator

    def adopt_lengthscales(self, shape: Metric, dataset: Dataset) -> None:
        self.regions[0].adopt_lengthscales(shape, dataset)
        if not self.regions[0].age:  # The challenger has the shape that has just been dropped.
            del self.regions[1:]
