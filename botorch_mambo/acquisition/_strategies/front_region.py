"""Probes about the centre of one of a front's regions."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from botorch_mambo.acquisition._pareto.objectives import RESOLUTION
from botorch_mambo.acquisition._strategies.protocol import Ask, Strategy


@dataclass
class FrontRegion(Strategy):
    """`number` is the region's position in the list. It has no weight until that region exists."""

    number: int

    def weight(self, ask: Ask) -> float:
        if self.number >= len(ask.regions) or only_fills(ask):
            return 0.0
        return float(region_weights(ask)[self.number])

    def propose(self, q: int, ask: Ask) -> Tensor:
        return ask.distinct(ask.regions[self.number].propose(q, ask.domain, ask.generator))


def only_fills(ask: Ask) -> bool:
    """The last points of a budget fill the gaps between centres that no longer move."""
    last = min(ask.settings.last_filling_share * len(ask.dataset), ask.settings.most_last_filling)
    return ask.points_left <= last and len(ask.regions) > 1


def region_weights(ask: Ask) -> np.ndarray:
    """The regions share a weight of up to 1, by their gains in a sweep."""
    is_exact = ask.data.scalarised(np.zeros(len(ask.data))).noise_free.all()
    hidden = ask.settings.exact_hidden_gain if is_exact else RESOLUTION  # Noise hides small gains.
    new = ask.settings.new_region_gain
    gains = hidden + np.array(
        [max(r.gain, new) if r.age < r.sweep else r.gain for r in ask.regions]
    )
    return gains / max(gains.sum(), RESOLUTION * len(gains))
