"""The default search: three strategies, and the rule that shares the calls among them.

`home` is a local search in the best basin so far. The global search and `restart`, a second local
search from elsewhere, look for a better basin. They get the more calls, the less `home` is gaining
and the fewer inputs matter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._estimates import Estimates, estimate
from botorch_mambo.acquisition._evidence import Domain, Evidence
from botorch_mambo.acquisition._global import effective_dimension, unasked
from botorch_mambo.acquisition._local.neighbourhood import NEAR, Neighbourhood
from botorch_mambo.acquisition._local.search import FIRST_SCALE, LocalSearch, round_size

HOME, GLOBAL, RESTART = range(3)
_MOST_EXPLORING = 0.75
_FEW_INPUTS = 6
_LONG_RUN = 500
_STALLED = 0.12  # the least share of the global search while `home` gains nothing
_PAYING = 0.1  # of the gap between the median value and the centre's
_MOVED = 0.04
_RIPE = 6  # calls for each input that matters
_APART = 0.2  # the typical difference of an input between two basins

# From a number of points and those to keep away from, to the global search's points.
Explore = Callable[[int, Tensor], Tensor]


class Assessment(NamedTuple):
    search: "Search"
    estimates: Estimates
    around: Neighbourhood


@dataclass(frozen=True)
class Search:
    """A value, which `assessed` and `propose` replace. It holds all that a resumed run needs.

    Attributes:
        visited: Where local searches began, and where earlier ones ended.
        credits: The points that each strategy is owed.
        calls: The run's calls at the last assessment.
    """

    home: LocalSearch
    restart: LocalSearch | None
    visited: Tensor
    credits: np.ndarray
    calls: int

    @classmethod
    def starting(cls, centre: Tensor, evidence: Evidence) -> "Search":
        home, credits = LocalSearch.at(centre, evidence), np.array([0.0, 1.0, 0.0])
        return cls(home, None, centre[None], credits, evidence.calls)

    def assessed(self, evidence: Evidence, domain: Domain, budget: int | None) -> Assessment:
        """The search after the calls that are new to it, and what it makes of the points."""
        arrived = max(0, evidence.calls - self.calls)
        home, around = self.home.updated(evidence, domain, arrived, budget)
        search = replace(self, home=home, calls=evidence.calls)
        if (restart := self.restart) is not None and restart.asked > restart.absorbed and arrived:
            restart = restart.updated(evidence, domain, arrived, budget)[0]
            search = replace(search, restart=restart)
            if _is_hopeless(restart, home, domain):
                visited = torch.cat([self.visited, restart.centre[None]])
                search = replace(search, restart=None, visited=visited)
        estimates = estimate(evidence, around)
        return Assessment(_following(search, estimates, evidence, domain), estimates, around)

    def shares(self, evidence: Evidence, calls_left: float) -> np.ndarray:
        """The rule: the share of the next points that each strategy gets."""
        home = self.home
        dimension = effective_dimension(home.weights)
        gap = np.nanmedian(evidence.objective.means) - home.level
        stalled = 0.0
        if home.absorbed >= home.memory:
            # In a long run, a slow gain has the time to add up.
            paying = _PAYING * gap * min(1, _LONG_RUN / evidence.calls)
            stalled = 1 - np.clip(home.gain / paying, 0, 1) if gap > 0 else 1.0
        # Another basin can be found only with many calls for each input that matters.
        ripe = np.clip((evidence.calls / dimension / _RIPE - 1) / 4, 0, 1)
        least = np.clip(_FEW_INPUTS / dimension**2, max(0.01, _STALLED * stalled), 0.4)
        most = _MOST_EXPLORING * min(1, 2 * _FEW_INPUTS / dimension)
        spare = stalled * ripe * max(most - least, 0)
        can_finish = self.restart is not None or calls_left > 20 * dimension
        restart = spare * dimension / (dimension + 6) * can_finish
        explore = least + spare * 6 / (dimension + 6)
        if self._is_false_start(evidence, gap, calls_left):
            restart = max(restart, (_MOST_EXPLORING - explore) * dimension / (dimension + 6))
        return np.array([1 - explore - restart, explore, restart])

    def _is_false_start(self, evidence: Evidence, gap: float, calls_left: float) -> bool:
        """Whether `home` has not beaten the points before it, while the middle is worth a try."""
        home = self.home
        before = evidence.objective.means[evidence.call_rows[: home.born]]
        before = before[~np.isnan(before)]
        if home.absorbed < home.memory or not len(before):
            return False
        # On a plateau `gap` is only the GP's own optimism, so the start's spread counts too.
        spread = np.quantile(before, 0.25) - before.min()
        if home.level < before.min() - _PAYING * max(gap, _PAYING * spread):
            return False
        middle = torch.full_like(home.centre, 0.5)[None]
        is_open = calls_left > 2 * home.memory and bool(self._is_apart(middle))
        return self.restart is not None or is_open

    def _is_apart(self, X: Tensor) -> Tensor:
        """Which points lie outside every basin so far."""
        return _gaps(self.home, X, torch.cat([self.visited, self.home.centre[None]])) > _APART

    def propose(
        self,
        q: int,
        evidence: Evidence,
        domain: Domain,
        explore: Explore,
        sensitivity: Tensor,
        around: Neighbourhood,
        calls_left: float,
        closing: bool,
        seed: int,
        generator: Generator,
    ) -> tuple["Search", Tensor]:
        """`q` new points. When `closing`, what exploring finds would come too late to be used."""
        search, chosen = replace(self, home=self.home.knowing(sensitivity, around)), evidence.X[:0]
        shares = np.array([1.0, 0, 0]) if closing else search.shares(evidence, calls_left)
        counts, credits = np.zeros(3, dtype=int), self.credits.copy()
        # Whole rounds go to one strategy, since each has a fixed cost.
        size = max(round_size(evidence.X.shape[1]), q // 8)
        for first in range(0, q, size):
            count = min(size, q - first)
            credits += shares * count
            turn = int(np.where(shares > 0, credits, -np.inf).argmax())
            counts[turn] += count
            credits[turn] -= count
        if counts[HOME]:
            home, chosen = search.home.propose(
                counts[HOME], domain, seed, generator, calls_left <= q
            )
            search = replace(search, home=home)
        if counts[RESTART]:
            if (restart := self.restart) is None:
                restart = self._new_restart(evidence, domain, generator)
                search = replace(search, visited=torch.cat([self.visited, restart.centre[None]]))
            restart, points = restart.propose(counts[RESTART], domain, seed, generator, False)
            search, chosen = replace(search, restart=restart), torch.cat([chosen, points])
        if len(chosen):
            chosen = unasked(chosen, chosen[:0], len(chosen), domain, generator)
        if counts[GLOBAL]:
            points = explore(int(counts[GLOBAL]), torch.cat([evidence.pending, chosen]))
            chosen = torch.cat([chosen, unasked(points, chosen, len(points), domain, generator)])
        return replace(search, credits=credits), chosen

    def _new_restart(self, evidence: Evidence, domain: Domain, generator: Generator) -> LocalSearch:
        """From the middle, the best point or a random one: the first that is in no known basin."""
        middle = torch.full_like(evidence.X[:1], 0.5)
        rows = np.flatnonzero(evidence.eligible & self._is_apart(evidence.X).cpu().numpy())
        centre = domain.snap(_random.uniform(generator, evidence.X, 1, evidence.X.shape[1]))[0]
        if self._is_apart(middle):
            centre = domain.snap(middle)[0]
        elif len(rows):
            centre = evidence.X[rows[evidence.objective.means[rows].argmin()]]
        return LocalSearch.at(centre, evidence).knowing(self.home.weights)

    def to_arrays(self) -> dict[str, Any]:
        arrays = {"visited": self.visited.cpu().numpy(), "credits": self.credits}
        arrays |= {"calls": np.array(self.calls)}
        for name, local in (("home", self.home), ("restart", self.restart)):
            if local is not None:
                arrays |= {f"{name}.{key}": value for key, value in local.to_arrays().items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], like: Tensor) -> "Search":
        home, restart = (entries_under(prefix, arrays) for prefix in ("home.", "restart."))
        return cls(
            LocalSearch.from_arrays(home, like),
            LocalSearch.from_arrays(restart, like) if restart else None,
            like.new_tensor(arrays["visited"]),
            arrays["credits"],
            int(arrays["calls"]),
        )


def _is_hopeless(restart: LocalSearch, home: LocalSearch, domain: Domain) -> bool:
    """Whether it is too slow to catch up with `home`, or is only finding the same basin."""
    if restart.absorbed < restart.memory:
        return False
    joined = restart.geometry(domain).distances(home.centre - restart.centre) < 0.5
    settled = restart.absorbed > 2 * restart.memory and restart.scale < FIRST_SCALE / 2
    return bool(joined) or (settled and restart.level - 5 * restart.gain > home.level)


def _following(
    search: Search, estimates: Estimates, evidence: Evidence, domain: Domain
) -> "Search":
    """Move `home` to the best point, if that lies elsewhere and has borne a repeat."""
    home, restart, objective = search.home, search.restart, evidence.objective
    if not len(estimates.rows) or estimates.near[0] or home.absorbed < home.memory:
        return search
    if objective.counts[row := estimates.rows[0]] < 2 and not objective.is_noise_free:
        return search
    leader, visited = evidence.X[row], torch.cat([search.visited, home.centre[None]])
    if restart is not None and restart.geometry(domain).distances(leader - restart.centre) < NEAR:
        return replace(search, home=restart, restart=None, visited=visited)
    scale = min(float(_gaps(home, leader[None], home.centre[None])) / 2, _MOVED)
    moved = replace(home, centre=leader, anchor=leader, scale=scale, asked=home.absorbed)
    return replace(search, home=moved, visited=visited)


def _gaps(home: LocalSearch, X: Tensor, others: Tensor) -> Tensor:
    """The typical difference, in the inputs that matter, from each point to the nearest."""
    scale = (home.weights / X.shape[1]).sqrt()
    return torch.cdist(X * scale, others * scale).amin(1)


def entries_under(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {
        key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)
    }
