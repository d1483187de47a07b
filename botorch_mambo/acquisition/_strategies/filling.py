"""Points that fill a front: the regions' centres, and then the gaps between them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_mambo.acquisition._pareto.estimates import Estimates
from botorch_mambo.acquisition._pareto.fill import fill
from botorch_mambo.acquisition._strategies.front_region import only_fills, region_weights
from botorch_mambo.acquisition._strategies.protocol import Ask, Strategy

_MOST_REMEMBERED = 240


@dataclass
class Filling(Strategy):
    """`filled` holds the latest points that it has proposed in gaps."""

    filled: Tensor

    def weight(self, ask: Ask) -> float:
        """A fixed weight, plus the part of the regions' total weight of 1 that they do not use."""
        if len(ask.regions) == 1:
            return 0.0
        if only_fills(ask):
            return 1.0
        settings = ask.settings
        own = settings.filling_weight if ask.points_left < np.inf else settings.open_filling_weight
        return own + max(1 - region_weights(ask).sum(), 0)

    def propose(self, q: int, ask: Ask) -> Tensor:
        points, domain = self.filled[:0], ask.domain
        for region in ask.regions:
            if len(points) < q and domain.is_new(domain.snap(region.centre[None])):
                points = torch.cat([points, region.propose(1, domain, ask.generator, True)])
        if count := q - len(points):
            estimates = Estimates.of(ask.data, ask.regions)
            in_gaps = fill(estimates, count, self.filled, domain, ask.generator)
            self.filled = torch.cat([self.filled, in_gaps])[-_MOST_REMEMBERED:]
            points = torch.cat([points, in_gaps])
        return ask.distinct(points)
