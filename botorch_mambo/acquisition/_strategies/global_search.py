"""The maximum of an acquisition function of the aggregate, over the whole cube."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._region.state import MOST_PENDING, matches
from botorch_mambo.acquisition._strategies.protocol import Arrival, Ask, Strategy


@dataclass
class GlobalSearch(Strategy):
    """
    Attributes:
        pending: Its points whose values have not arrived.
        spent: The number of those that have.
        reward: The local evaluations that its improvements have saved, less for older ones.
    """

    pending: Tensor
    spent: int = 0
    reward: float = 0.0

    def weight(self, ask: Ask) -> float:
        """The rule of succession. With no reward it takes about `√(2 patience n)` of `n` points."""
        if not ask.settings.uses_aggregate:
            return 0.0
        patience, points = ask.settings.global_patience, self.spent + len(self.pending)
        weight = min(1, (patience + self.reward) / (2 * patience + points))
        # A late find leaves the region too few points to refine it.
        horizon = ask.settings.global_horizon * len(ask.dataset)
        return weight * ask.points_left / horizon if ask.points_left < horizon else weight

    def propose(self, q: int, ask: Ask) -> Tensor:
        maximiser = ask.maximiser()
        # Polishing is the regions' job, so only a clear gain is of interest here.
        draw = _random.uniform(ask.generator, maximiser.leaders, 1)[0]
        gain = maximiser.noise.sqrt() + ask.settings.clear_gain * draw
        maximiser = replace(maximiser, best_f=maximiser.best_f + gain)
        awaited = torch.cat([ask.pending, ask.chosen.to(ask.pending)])
        points = ask.distinct(maximiser.propose(q, ask.domain, awaited, ask.generator).double())
        self.pending = torch.cat([self.pending, points])[-MOST_PENDING:]
        return points

    def update(self, arrival: Arrival) -> None:
        """An improvement is credited with the evaluations that the region would have needed."""
        dataset, _, _, region, ranking = arrival
        own, answered = matches(dataset.X[region.seen :], self.pending, 1e-6)
        if not (count := int(own.sum())):
            return
        is_own = np.isin(ranking.rows, region.seen + own.nonzero()[:, 0].cpu().numpy())
        is_own &= ranking.feasibility > 0.5
        lowest = (ranking.means[:, 0] + ranking.sems[:, 0])[is_own].min(initial=np.inf)
        lead = max(region.level - lowest, 0) if region.level < np.inf else 0
        saved = min(lead * region.sweep / max(region.gain, 1e-300), dataset.settings.most_reward)
        self.reward = saved + self.reward * 0.5 ** (count / dataset.settings.reward_half_life)
        self.pending, self.spent = self.pending[~answered], self.spent + count
