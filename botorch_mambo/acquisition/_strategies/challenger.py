"""A second region, which looks for a better basin while the incumbent makes no progress."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._region.region import Region
from botorch_mambo.acquisition._strategies.incumbent import is_on_plateau, progress_weight
from botorch_mambo.acquisition._strategies.protocol import Arrival, Ask, Strategy
from botorch_mambo.models._local import Metric


@dataclass
class Challenger(Strategy):
    """`visited` holds where regions began and ended, and `challenges` counts those begun."""

    visited: Tensor
    challenges: int = 0

    def weight(self, ask: Ask) -> float:
        """Noise hides whether a challenger is catching up, unless the incumbent is on a plateau."""
        best, *others = ask.regions
        # On a plateau, what looks like progress is only noise.
        is_flat = best.asked > 2 * best.sweep and is_on_plateau(best, ask.dataset)
        is_spent = is_flat or (progress_weight(best, ask.dataset) < 0.5 and best.is_slow)
        if not (others or (is_spent and ask.points_left > 2 * best.sweep)):
            return 0.0
        number = self.challenges if others else self.challenges + 1
        if is_flat:
            return 1 / number**2
        return ask.settings.challenger_weight / number**2 if ask.dataset.noise_free[0] else 0.0

    def propose(self, q: int, ask: Ask) -> Tensor:
        if len(ask.regions) == 1:
            ask.regions.append(self._start(ask))
        is_last = ask.points_left <= q + len(ask.chosen)
        return ask.distinct(ask.regions[1].propose(q, ask.domain, ask.generator, is_last))

    def update(self, arrival: Arrival) -> None:
        dataset, domain, regions, before, ranking = arrival
        best = regions[0]
        has_moved = best.age < before.age
        ended = [before.centre] if has_moved else []
        for region in regions[1:]:
            if region.own_rows(dataset.X)[0].any():
                region.update(dataset, domain, is_challenger=True)
            has_won = len(ranking) and ranking.rows[0] in region.own
            has_won = has_won and ranking.means[0, 0] + ranking.sems[0, 0] < before.level
            has_met = region.metric.squared_norms(best.centre - region.centre) < 0.25
            if has_won or has_met or has_moved or _catching_up(region, best) < 0.5:
                ended.append(before.centre if has_won else region.centre)
                regions[:] = [region if has_won else best]
        self.visited = torch.vstack([self.visited, *ended])

    def _start(self, ask: Ask) -> Region:
        """Start from the middle, a good point or a random one: the first in no known basin."""
        best, dataset, width = ask.regions[0], ask.dataset, ask.settings.first_width
        order = np.flatnonzero(dataset.eligible)
        order = order[dataset.objective.means[order].argsort(kind="stable")]
        anywhere = _random.uniform(ask.generator, dataset.X, 1, dataset.X.shape[1])
        options = torch.cat([torch.full_like(anywhere, 0.5), dataset.X[order], anywhere])
        # Only the inputs that matter count.
        metric = best.metric.scaled(width / float(best.metric.lengths.min()))
        metric = Metric(metric.lengths.where(metric.lengths > 10 * width, width), metric.axes)
        known = metric.whiten(torch.vstack([self.visited, best.centre]))
        distances = torch.cdist(metric.whiten(options), known).amin(1)
        is_apart = distances > ask.settings.basin_distance / width
        is_apart[-1] = True
        centre = ask.domain.snap(options[is_apart][:1])
        seed = _random.derive_seed(best.seed, len(dataset))
        region = Region.starting(centre[0], dataset, seed, metric)
        region.seen = len(dataset)
        self.visited, self.challenges = torch.cat([self.visited, centre]), self.challenges + 1
        return region


def _catching_up(challenger: Region, incumbent: Region) -> float:
    """The share of the gap that the challenger would soon close at its present pace, up to 1."""
    gap, sweeps = challenger.level - incumbent.level, challenger.settings.catch_up_sweeps
    if challenger.age < 2 * challenger.sweep:
        return 1.0
    return min(sweeps * challenger.gain / gap if gap > 0 else 1, sweeps * challenger.progress, 1)
