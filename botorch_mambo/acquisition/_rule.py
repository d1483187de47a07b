"""The acquisition rule: calls go to each strategy in proportion to what it has lately earned.

The strategies are the global search and a list of trust regions. Earnings are free of the
objective's scale: 1 means a steady gain in the strategy's own terms.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._ranking import Ranking
from botorch_mambo.acquisition._region import constants as c
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._region.region import TrustRegion
from botorch_mambo.acquisition._region.state import State, matches
from botorch_mambo.models._view import ModelView

Data = TypeVar("Data")

GLOBAL = 0
# The global search earns `(PATIENCE + worth) / (2 PATIENCE + its points)`, as by the rule of
# succession. Never succeeding, it takes about `√(2 PATIENCE n)` of `n` points.
PATIENCE = 3.0
# A success is worth at most this many of a region's calls, and half as much so many points later.
MOST_WORTH, HALF_LIFE = 24, 16
# What the others found in this last share of a run would come too late to be used.
CLOSING = 0.04
# A region with less progress than this is slow.
SLOW = 0.25


def round_size(d: int) -> int:
    """The points that are worth one update: an eighth of a sweep, since a fit has a fixed cost."""
    return min(max(2, d // 8), 16)


class Assessment(NamedTuple):
    search: Any
    fit: LocalFit
    ranking: Ranking


@dataclass(frozen=True)
class Rule(ABC, Generic[Data]):
    """A value, which each method replaces. It holds all that a resumed run needs.

    Attributes:
        visited: Places that have had their turn.
        explored: The global search's points whose values have not arrived.
        credits: The points that each strategy is owed.
        spent, worth: The global search's points, and the regions' calls that their gains are worth.
    """

    regions: tuple[TrustRegion, ...]
    visited: Tensor
    explored: Tensor
    credits: np.ndarray
    spent: int = 0
    worth: float = 0.0

    @abstractmethod
    def assessed(self, data: Data, domain: Domain) -> Assessment:
        """The search after the rows that are new to it, and what it makes of the points."""

    @abstractmethod
    def earnings(self, dataset: Dataset, points_left: float) -> np.ndarray:
        """For each strategy, the global search first."""

    @abstractmethod
    def probing(
        self, data: Data, q: int, points_left: float, domain: Domain, generator: Generator
    ) -> tuple[Self, Tensor]:
        """Some of `q` points. The rest are the global search's."""

    @abstractmethod
    def considering(self, aggregate: ModelView, data: Data) -> Self:
        """With regions in the aggregate's shape, where their own models agree."""

    @property
    def states(self) -> list[State]:
        return [region._state for region in self.regions]

    @property
    def centre(self) -> Tensor:
        return self.regions[0]._state.centre

    @property
    def has_probed(self) -> bool:
        return self.regions[0]._state.age > 0

    @property
    def is_slow(self) -> bool:
        return all(region._state.progress < SLOW for region in self.regions)

    def _credited(self, dataset: Dataset, ranking: Ranking, incumbent: State) -> Self:
        """A point that beats the centre is worth the calls that the region would have needed."""
        own, answered = matches(dataset.X[incumbent.seen :], self.explored, 1e-6)
        if not own.any():
            return self
        theirs = np.isin(ranking.rows, incumbent.seen + own.nonzero()[:, 0].cpu().numpy())
        theirs &= ranking.feasibility > 0.5
        lowest = (ranking.means[:, 0] + ranking.sems[:, 0])[theirs].min(initial=np.inf)
        lead = max(incumbent.level - lowest, 0) if incumbent.level < np.inf else 0
        worth = min(lead * incumbent.sweep / max(incumbent.gain, 1e-300), MOST_WORTH)
        spent, explored = self.spent + int(own.sum()), self.explored[~answered]
        worth += self.worth * 0.5 ** (int(own.sum()) / HALF_LIFE)
        return replace(self, explored=explored, spent=spent, worth=worth)

    @property
    def global_earnings(self) -> float:
        return min(1, (PATIENCE + self.worth) / (2 * PATIENCE + self.spent + len(self.explored)))

    def allotted(self, q: int, dataset: Dataset, left: float) -> tuple[Self, np.ndarray]:
        """The points for each strategy. Whole rounds go to one, since each has a fixed cost."""
        counts, credits = np.zeros(len(self.credits), dtype=int), self.credits.copy()
        earnings, size = (
            self.earnings(dataset, left),
            max(round_size(len(self.centre)), min(q, 8), q // 8),
        )
        for first in range(0, q, size):
            count = min(size, q - first)
            credits += count * earnings / earnings.sum()
            turn = int(np.where(earnings > 0, credits, -np.inf).argmax())
            counts[turn] += count
            credits[turn] -= count
        return replace(self, credits=credits), counts

    def exploring(self, points: Tensor) -> Self:
        return replace(self, explored=torch.cat([self.explored, points])[-c.MOST_PENDING :])

    def to_arrays(self) -> dict[str, np.ndarray]:
        entries = {name: value for name, value in vars(self).items() if name != "regions"}
        for i, state in enumerate(self.states):
            entries |= {f"{i}.{key}": each for key, each in state.to_tensors().items()}
        return {
            k: v.cpu().numpy() if torch.is_tensor(v) else np.array(v) for k, v in entries.items()
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], device: torch.device) -> Self:
        tensors = {key: torch.tensor(each, device=device) for key, each in arrays.items()}
        regions: list[TrustRegion] = []
        while entries := entries_under(f"{len(regions)}.", tensors):
            regions.append(TrustRegion._of(State.from_tensors(entries, device)))
        values: dict[str, Any] = {
            k: v if v.ndim else v.item() for k, v in arrays.items() if "." not in k
        }
        values |= {name: tensors[name] for name in ("visited", "explored")}
        return cls(tuple(regions), **values)


def entries_under(prefix: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    return {k.removeprefix(prefix): each for k, each in entries.items() if k.startswith(prefix)}
