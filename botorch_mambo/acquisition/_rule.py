"""The acquisition rule: calls go to each strategy in proportion to what it has lately earned.

The strategies are the global search and a list of trust regions. The first region is the
incumbent's. A second, the challenger, looks for a better basin while the first makes no progress.
Earnings are free of the objective's scale: 1 means a steady gain in the strategy's own terms.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._ranking import Ranking
from botorch_mambo.acquisition._region import constants as c
from botorch_mambo.acquisition._region import start
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._region.region import TrustRegion
from botorch_mambo.acquisition._region.state import State, matches
from botorch_mambo.models._local import Metric
from botorch_mambo.models._view import ModelView

GLOBAL, INCUMBENT, CHALLENGER = range(3)
# The global search earns `(PATIENCE + worth) / (2 PATIENCE + its points)`, as by the rule of
# succession. Never succeeding, it takes about `√(2 PATIENCE n)` of `n` points.
PATIENCE = 3.0
# A success is worth at most this many of a region's calls, and half as much so many points later.
MOST_WORTH, HALF_LIFE = 24, 16
# Beside an incumbent that has proved itself, the `k`th challenger earns this over `k²`.
CHALLENGE = 0.3
# The sweeps that a challenger needs to be worth starting, and within which it must catch up.
CATCHING_UP = 4.0
# The typical difference of an input between two basins: half that between two random points.
APART = 0.2
# What the others found in this last share of a run would come too late to be used.
CLOSING = 0.04
# A region with less progress than this is challenged.
SLOW = 0.25


def round_size(d: int) -> int:
    """The points that are worth one update: an eighth of a sweep, since a fit has a fixed cost."""
    return min(max(2, d // 8), 16)


class Assessment(NamedTuple):
    search: "Search"
    fit: LocalFit
    ranking: Ranking


@dataclass(frozen=True)
class Search:
    """A value, which each method replaces. It holds all that a resumed run needs.

    Attributes:
        visited: Where regions began, and where earlier ones ended.
        explored: The global search's points whose values have not arrived.
        spent, worth: Its points so far, and the regions' calls that their gains are worth.
        credits: The points that each strategy is owed.
        challenges: The number of challengers so far.
    """

    regions: tuple[TrustRegion, ...]
    visited: Tensor
    explored: Tensor
    credits: np.ndarray
    spent: int = 0
    worth: float = 0.0
    challenges: int = 0

    @classmethod
    def starting(
        cls, dataset: Dataset, domain: Domain, seed: int, trusted: np.ndarray, step: Any
    ) -> "Search":
        """From the best point; given a first `step`, from the best of the `trusted` ones."""
        if step is not None and (trusted & dataset.eligible).any():
            dataset = replace(dataset, eligible=trusted & dataset.eligible)
        centre = domain.snap(dataset.X[start.best_row(dataset, trusted), None])
        metric = None
        if step is not None:
            metric = Metric.aligned(centre.new_tensor(step / c.NEAR).nan_to_num(c.FIRST_WIDTH))
        region = TrustRegion._starting(centre[0], dataset, seed, metric)
        return cls((region,), centre, centre[:0], np.zeros(3))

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

    def assessed(self, dataset: Dataset, domain: Domain) -> Assessment:
        """The search after the rows that are new to it, and what it makes of the points."""
        before, (incumbent, *others) = self.regions[0]._state, (r._copy() for r in self.regions)
        fit, ranking = incumbent._observe(dataset, domain)
        search, best = self._credited(dataset, ranking, before), incumbent._state
        ended = [before.centre] * (best.age < before.age)
        for region in list(others):
            state = region._state
            if state.own_rows(dataset.X)[0].any():
                region._observe(dataset, domain, is_challenger=True)
            has_won = len(ranking) and ranking.rows[0] in state.own
            has_won = has_won and ranking.means[0, 0] + ranking.sems[0, 0] < before.level
            has_met = state.metric.squared_norms(best.centre - state.centre) < 1 / c.NEAR**2
            if has_won or has_met or best.age < before.age or _catching_up(state, best) < 0.5:
                others.remove(region)
                ended.append(before.centre if has_won else state.centre)
                incumbent = region if has_won else incumbent
        visited = torch.vstack([self.visited, *ended])
        return Assessment(
            replace(search, regions=(incumbent, *others), visited=visited), fit, ranking
        )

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

    def earnings(self, dataset: Dataset, points_left: float) -> np.ndarray:
        best, *others = (region._state for region in self.regions)
        earnings = np.zeros(3)
        if points_left <= CLOSING * len(dataset):
            return np.eye(3)[INCUMBENT]
        earnings[GLOBAL] = self.global_earnings
        record = _record(best, dataset)
        earnings[INCUMBENT] = _earnings(best, dataset, record)
        # A start that has led nowhere is worth no more than a new one.
        fresh = 1 - record * (1 - CHALLENGE)
        is_slow = best.age >= best.sweep and max(best.progress, record * earnings[INCUMBENT]) < SLOW
        if others or (is_slow and points_left > 2 * best.sweep):
            earnings[CHALLENGER] = fresh / (self.challenges + (not others)) ** 2
        return earnings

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

    def probing(
        self,
        counts: np.ndarray,
        dataset: Dataset,
        domain: Domain,
        generator: Generator,
        is_last: bool,
    ) -> tuple["Search", Tensor]:
        """The regions' points. The incumbent's centre is among the last of a run."""
        search = self
        if counts[CHALLENGER] and len(self.regions) == 1:
            search = self._challenged(dataset, domain, generator)
        regions = tuple(region._copy() for region in search.regions)
        points = [
            region._propose(int(count), domain, generator, is_last)
            for region, count in zip(regions, counts[INCUMBENT:], strict=False)
        ]
        return replace(search, regions=regions), torch.cat(points)

    def exploring(self, points: Tensor) -> "Search":
        return replace(self, explored=torch.cat([self.explored, points])[-c.MOST_PENDING :])

    def considering(self, aggregate: ModelView, dataset: Dataset) -> "Search":
        """With the incumbent's region in the aggregate's shape, if its own model agrees."""
        incumbent = self.regions[0]._copy()
        incumbent._consider(Metric.of_sensitivity(*aggregate.relevance()), dataset)
        # A challenger was started for want of progress, in the shape that has now been dropped.
        others = self.regions[1:] if incumbent._state.age else ()
        return replace(self, regions=(incumbent, *others))

    def _challenged(self, dataset: Dataset, domain: Domain, generator: Generator) -> "Search":
        """From the middle, the best point or a random one: the first that is in no known basin."""
        best, X = self.regions[0]._state, dataset.X
        order = np.flatnonzero(dataset.eligible)
        order = order[dataset.objective.means[order].argsort(kind="stable")]
        anywhere = _random.uniform(generator, X, 1, X.shape[1])
        options = torch.cat([torch.full_like(anywhere, 0.5), X[order], anywhere])
        # Only the inputs that matter count.
        metric = best.metric.scaled(c.FIRST_WIDTH / float(best.metric.lengths.min()))
        metric = Metric(
            metric.lengths.where(metric.lengths > 10 * c.FIRST_WIDTH, c.FIRST_WIDTH), metric.axes
        )
        known = metric.whiten(torch.vstack([self.visited, best.centre]))
        is_apart = torch.cdist(metric.whiten(options), known).amin(1) > APART / c.FIRST_WIDTH
        is_apart[-1] = True
        centre = domain.snap(options[is_apart][:1])
        seed = _random.derive_seed(best.seed, len(dataset))
        region = TrustRegion._starting(centre[0], dataset, seed, metric)
        region._state.seen = len(dataset)
        regions, visited = (*self.regions, region), torch.cat([self.visited, centre])
        return replace(self, regions=regions, visited=visited, challenges=self.challenges + 1)

    def to_arrays(self) -> dict[str, np.ndarray]:
        tensors = {"visited": self.visited, "explored": self.explored}
        for i, region in enumerate(self.regions):
            tensors |= {f"{i}.{key}": each for key, each in region._state.to_tensors().items()}
        arrays = {key: each.cpu().numpy() for key, each in tensors.items()}
        return arrays | {
            "record": np.array([self.spent, self.worth, self.challenges, *self.credits])
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], device: torch.device) -> Self:
        tensors = {key: torch.tensor(each, device=device) for key, each in arrays.items()}
        regions: list[TrustRegion] = []
        while entries := entries_under(f"{len(regions)}.", tensors):
            regions.append(TrustRegion._of(State.from_tensors(entries, device)))
        points = tensors["visited"], tensors["explored"]
        (spent, worth, challenges), credits = arrays["record"][:3].tolist(), arrays["record"][3:]
        return cls(tuple(regions), *points, credits, int(spent), worth, int(challenges))


def _record(region: State, dataset: Dataset) -> float:
    """From 0 to 1: its gain in all beyond the noise, against a tenth of its lead over the start."""
    gained = region.first - region.level - dataset.noises[0].variance ** 0.5 / 2
    values = dataset.objective.means[dataset.objective.counts > 0][: c.RECENT]
    lead = np.quantile(values, 0.25) - region.level if gained > 0 else 0
    return float(min(1, gained / (c.PAYING * lead))) if lead > 0 else float(gained > 0)


def _earnings(region: State, dataset: Dataset, record: float) -> float:
    """Its progress. Noise can hide that, so its record counts too."""
    if region.age < region.sweep:
        return 1.0
    if not region.progress and dataset.noise_free.all():
        return 0.0
    # Even with nothing but noise to average, the regret falls as one over the calls.
    averaging = (c.CENTRE_EVERY + record * region.sweep) / max(region.asked, 1)
    return min(1, max(region.progress, averaging))


def _catching_up(challenger: State, incumbent: State) -> float:
    """The share of the gap that the challenger would soon close at its present pace, up to 1."""
    gap = challenger.level - incumbent.level
    if challenger.age < 2 * challenger.sweep:
        return 1.0
    return min(
        CATCHING_UP * challenger.gain / gap if gap > 0 else 1, CATCHING_UP * challenger.progress, 1
    )


def entries_under(prefix: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    return {k.removeprefix(prefix): each for k, each in entries.items() if k.startswith(prefix)}
