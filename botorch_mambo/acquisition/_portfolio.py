"""A search shares its new points among named strategies, in proportion to their weights."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._hedge import Hedge
from botorch_mambo.acquisition._ranking import Ranking, rank_by_sample_mean
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._region.region import Region
from botorch_mambo.acquisition._settings import SearchSettings, round_size
from botorch_mambo.acquisition._strategies.paper import PaperStage
from botorch_mambo.acquisition._strategies.protocol import Arrival, Ask, Strategy
from botorch_mambo.models._local import Metric

GLOBAL, REGION = "global", "region"


@dataclass
class Search(ABC):
    """All that a resumed run needs. Its methods change it, so callers work on a `copy`.

    Attributes:
        strategies: In the order in which they propose.
        credits: The points that each strategy is owed.
    """

    regions: list[Region]
    strategies: dict[str, Strategy]
    credits: dict[str, float]

    @classmethod
    @abstractmethod
    def new_strategies(cls, none: Tensor, objectives: int) -> dict[str, Strategy]:
        """The strategies before their first points. `none` is a `0 x d` tensor."""

    @classmethod
    @abstractmethod
    def starting(
        cls, data: Any, domain: Domain, seed: int, trusted: np.ndarray, step: np.ndarray | None
    ) -> Self:
        """`trusted` marks the rows that the user chose, and `step` is their `initial_step`."""

    @abstractmethod
    def update(
        self, data: Any, domain: Domain, hedge: Hedge | None = None
    ) -> tuple[LocalFit | None, Ranking]:
        """Act on the new rows. Returns the local fit that was used, and the points' ranking."""

    def adopt_lengthscales(self, shape: Metric, data: Any) -> None:
        """Give regions the aggregate's shape, if it clearly raises their held-out likelihood."""
        return

    def copy(self) -> Self:
        return replace(
            self,
            regions=[copy.copy(region) for region in self.regions],
            strategies={name: copy.copy(each) for name, each in self.strategies.items()},
            credits=dict(self.credits),
        )

    @property
    def centre(self) -> Tensor | None:
        return self.regions[0].centre if self.regions else None

    @property
    def aggregate_weight(self) -> float:
        """The aggregate's share in an average with the local model."""
        return 0.0

    @property
    def has_probed(self) -> bool:
        return bool(self.regions) and self.regions[0].age > 0

    @property
    def is_slow(self) -> bool:
        return all(region.is_slow for region in self.regions)

    def propose(self, q: int, ask: Ask) -> dict[str, Tensor]:
        """`q` new points, by the strategy that proposed them."""
        counts, points = self._allot(q, ask), {}
        for name, strategy in self.strategies.items():
            if count := counts[name]:
                points[name] = strategy.propose(count, ask)
                ask.chosen = torch.cat([ask.chosen, points[name].double()])
                if shortfall := count - len(points[name]):
                    counts[self._idlest_region()] += shortfall
        return points

    def _idlest_region(self) -> str:
        """The name of the region with the fewest points. A challenger has no such name."""
        asked = {region_name(j): region.asked for j, region in enumerate(self.regions)}
        return min((name for name in asked if name in self.strategies), key=asked.__getitem__)

    def _allot(self, q: int, ask: Ask) -> dict[str, int]:
        """The points for each strategy. A whole round goes to one, since each has a fixed cost."""
        weights = {name: strategy.weight(ask) for name, strategy in self.strategies.items()}
        weights = {name: weight for name, weight in weights.items() if weight > 0} or {REGION: 1.0}
        counts, total = dict.fromkeys(self.strategies, 0), sum(weights.values())
        if total == np.inf:
            return counts | {max(weights, key=weights.__getitem__): q}
        size = max(round_size(ask.chosen.shape[1]), min(q, 8), q // 8)
        for first in range(0, q, size):
            count = min(size, q - first)
            for name, weight in weights.items():
                self.credits[name] = self.credits.get(name, 0.0) + count * weight / total
            turn = max(weights, key=lambda name: (self.credits[name], name == GLOBAL))
            counts[turn] += count
            self.credits[turn] -= count
        return counts

    def _tell_strategies(self, arrival: Arrival) -> None:
        for strategy in self.strategies.values():
            strategy.update(arrival)

    def to_arrays(self) -> dict[str, np.ndarray]:
        entries = {field.name: getattr(self, field.name) for field in fields(self)[3:]}
        entries |= _prefixed("credits", self.credits)
        for name, strategy in self.strategies.items():
            entries |= _prefixed(name, vars(strategy))
        for i, region in enumerate(self.regions):
            entries |= _prefixed(str(i), region.to_tensors())
        return {
            key: each.cpu().numpy() if torch.is_tensor(each) else np.array(each)
            for key, each in entries.items()
        }

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, np.ndarray],
        none: Tensor,
        objectives: int,
        settings: SearchSettings,
    ) -> Self:
        """A strategy or a field that the arrays lack starts afresh."""
        tensors = {key: torch.tensor(each, device=none.device) for key, each in arrays.items()}
        regions: list[Region] = []
        while entries := entries_under(f"{len(regions)}.", tensors):
            regions.append(Region.from_tensors(entries, none.device, settings))
        strategies = cls.new_strategies(none, objectives)
        for name, strategy in strategies.items():
            for key, each in entries_under(f"{name}.", tensors).items():
                if key in vars(strategy):
                    setattr(strategy, key, each if each.ndim else each.item())
        credits = {name: float(each) for name, each in entries_under("credits.", arrays).items()}
        own = {field.name: arrays[field.name] for field in fields(cls)[3:] if field.name in arrays}
        values: dict[str, Any] = {name: a if a.ndim else a.item() for name, a in own.items()}
        return cls(regions, strategies, credits, **values)


class PaperSearch(Search):
    """The paper's loop, which has no trust region and ranks the points by their sample means."""

    @classmethod
    def new_strategies(cls, none: Tensor, objectives: int) -> dict[str, Strategy]:
        return {"paper": PaperStage()}

    @classmethod
    def starting(cls, *unused: Any) -> Self:
        return cls([], {"paper": PaperStage()}, {})

    def update(self, data: Any, domain: Domain, hedge: Hedge | None = None) -> tuple[None, Ranking]:
        return None, rank_by_sample_mean(data if isinstance(data, Dataset) else data.datasets[0])

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {}


def region_name(number: int) -> str:
    return f"{REGION} {number + 1}" if number else REGION


def _prefixed(prefix: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{key}": each for key, each in entries.items()}


def entries_under(prefix: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    return {k.removeprefix(prefix): each for k, each in entries.items() if k.startswith(prefix)}
