"""The rule for one objective.

The first region is the incumbent's. A second, the challenger, looks for a better basin while the
first makes no progress.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._region import constants as c
from botorch_mambo.acquisition._region import start
from botorch_mambo.acquisition._region.fit import to_array
from botorch_mambo.acquisition._region.region import TrustRegion
from botorch_mambo.acquisition._region.state import State
from botorch_mambo.acquisition._rule import CLOSING, GLOBAL, SLOW, Assessment, Rule
from botorch_mambo.models._local import Metric
from botorch_mambo.models._view import ModelView

INCUMBENT, CHALLENGER = 1, 2
# Noise can hide a steady gain, so the incumbent earns in full for this many sweeps, whatever shows.
GRACE = 6.0
# The `k`th challenger earns this over `k²`, or 1 over it beside an incumbent on a plateau.
CHALLENGE = 0.3
# The sweeps that a challenger needs to be worth starting, and within which it must catch up.
CATCHING_UP = 4.0
# The typical difference of an input between two basins: half that between two random points.
APART = 0.2


@dataclass(frozen=True)
class OptimumSearch(Rule[Dataset]):
    """`visited` holds where regions began, and where earlier ones ended."""

    challenges: int = 0

    @classmethod
    def starting(
        cls, dataset: Dataset, domain: Domain, seed: int, trusted: np.ndarray, step: Any
    ) -> Self:
        """From the best point; given a first `step`, from the best of the `trusted` ones."""
        if step is not None and (trusted & dataset.eligible).any():
            dataset = replace(dataset, eligible=trusted & dataset.eligible)
        centre = domain.snap(dataset.X[start.best_row(dataset, trusted), None])
        metric = None
        if step is not None:
            metric = Metric.aligned(centre.new_tensor(step / c.NEAR).nan_to_num(c.FIRST_WIDTH))
        region = TrustRegion._starting(centre[0], dataset, seed, metric)
        return cls((region,), centre, centre[:0], np.zeros(3))

    def assessed(self, dataset: Dataset, domain: Domain) -> Assessment:
        before, (incumbent, *others) = self.regions[0]._state, (r._copy() for r in self.regions)
        fit, whole = incumbent._observe(dataset, domain)
        ranking = whole.among(domain.within_reach(dataset.X))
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
            replace(search, regions=(incumbent, *others), visited=visited), fit, whole
        )

    def earnings(self, dataset: Dataset, points_left: float) -> np.ndarray:
        best, *others = (region._state for region in self.regions)
        earnings = np.zeros(3)
        if points_left <= CLOSING * len(dataset):
            return np.eye(3)[INCUMBENT]
        earnings[GLOBAL] = self.global_earnings
        is_flat = _is_flat(best, dataset)
        earnings[INCUMBENT] = _earnings(best, dataset, 0 if is_flat else GRACE)
        is_spent = earnings[INCUMBENT] < 0.5 and best.progress < SLOW
        if others or (is_spent and points_left > 2 * best.sweep):
            fresh = 1 if is_flat else CHALLENGE
            earnings[CHALLENGER] = fresh / (self.challenges + (not others)) ** 2
        return earnings

    def probing(
        self, dataset: Dataset, q: int, points_left: float, domain: Domain, generator: Generator
    ) -> tuple[Self, Tensor]:
        """The incumbent's centre is among the last points of a run."""
        search, counts = self.allotted(q, dataset, points_left)
        if counts[CHALLENGER] and len(self.regions) == 1:
            search = search._challenged(dataset, domain, generator)
        regions = tuple(region._copy() for region in search.regions)
        points = [
            region._propose(int(count), domain, generator, points_left <= q)
            for region, count in zip(regions, counts[INCUMBENT:], strict=False)
        ]
        return replace(search, regions=regions), torch.cat(points)

    def considering(self, aggregate: ModelView, dataset: Dataset) -> Self:
        incumbent = self.regions[0]._copy()
        incumbent._consider(Metric.of_sensitivity(*aggregate.relevance()), dataset)
        # A challenger was started for want of progress, in the shape that has now been dropped.
        others = self.regions[1:] if incumbent._state.age else ()
        return replace(self, regions=(incumbent, *others))

    def _challenged(self, dataset: Dataset, domain: Domain, generator: Generator) -> Self:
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


def _is_flat(region: State, dataset: Dataset) -> bool:
    """Whether the quartiles of all its probes lie less than twice as far apart as the noise's."""
    values = dataset.objective.means[to_array(region.own).astype(int)]
    if (~np.isnan(values)).sum() <= c.LEAST_NEAR:
        return False
    lower, upper = np.nanquantile(values, [0.25, 0.75])
    return bool(upper - lower <= 2.5 * dataset.noises[0].variance ** 0.5)


def _earnings(region: State, dataset: Dataset, grace: float) -> float:
    if region.age < region.sweep:
        return 1.0
    if not region.progress and dataset.noise_free.all():
        return 0.0
    # Even with nothing but noise to average, the regret falls as one over the calls.
    averaging = (c.CENTRE_EVERY + grace * region.sweep) / max(region.asked, 1)
    return min(1, max(region.progress, averaging))


def _catching_up(challenger: State, incumbent: State) -> float:
    """The share of the gap that the challenger would soon close at its present pace, up to 1."""
    gap = challenger.level - incumbent.level
    if challenger.age < 2 * challenger.sweep:
        return 1.0
    return min(
        CATCHING_UP * challenger.gain / gap if gap > 0 else 1, CATCHING_UP * challenger.progress, 1
    )
