"""What a strategy must offer, and what it is told."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from torch import Generator, Tensor

from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._maximiser import Maximiser, unasked
from botorch_mambo.acquisition._ranking import Ranking
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._region.region import Region
from botorch_mambo.acquisition._settings import SearchSettings


@dataclass
class Ask:
    """One request for new points.

    Attributes:
        data: The dataset, or for a front all the objectives.
        regions: The search's trust regions. A strategy may change them, and add to the list.
        points_left: The new points that the budget still allows.
        pending: The points of earlier asks whose values have not arrived.
        chosen: The points that other strategies have given for this ask.
        maximiser: Brings the aggregate up to date, and returns a maximiser of its acquisition
            function. That takes time, so only a strategy that has been given points calls it.
        fit: The local fit of the leading region, if there is one.
    """

    data: Any
    domain: Domain
    regions: list[Region]
    points_left: float
    generator: Generator
    pending: Tensor
    chosen: Tensor
    maximiser: Callable[[], Maximiser]
    fit: LocalFit | None = None

    @property
    def dataset(self) -> Dataset:
        """For a front, that of the first objective."""
        return self.data if isinstance(self.data, Dataset) else self.data.datasets[0]

    @property
    def settings(self) -> SearchSettings:
        return self.dataset.settings

    def distinct(self, points: Tensor) -> Tensor:
        """The points, with a random one in place of each that was already asked for."""
        return unasked(points, self.chosen, len(points), self.domain, self.generator)


class Arrival(NamedTuple):
    """New values, after the regions have acted on them.

    Attributes:
        before: The leading region as it was. The rows from `before.seen` on are new.
    """

    dataset: Dataset
    domain: Domain
    regions: list[Region]
    before: Region
    ranking: Ranking


class Strategy(Protocol):
    """A way of choosing new points.

    A strategy is a dataclass of numbers and tensors, which are stored with the run. It replaces
    its tensors and never changes them, so that a shallow copy is a snapshot.
    """

    def weight(self, ask: Ask) -> float:
        """Its claim on the next points, where 1 is that of a region that gains steadily.

        An infinite weight takes them all.
        """

    def propose(self, q: int, ask: Ask) -> Tensor:
        """Up to `q` new points. A region makes up any shortfall."""

    def update(self, arrival: Arrival) -> None:
        """Learn from new values, if it has anything to learn."""
        return
