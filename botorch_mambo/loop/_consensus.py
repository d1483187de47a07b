"""The average of the points that noise cannot tell from the leader.

Where an input's effect is below the noise, the model's optimum wanders along it, and many such
small losses add up. Averaging the near-ties cancels the wandering.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_mambo.models._view import ModelView

_LEAST_TIES = 5
_MOST_TIES = 200
_VALLEY = 0.25  # The dip, in noise deviations, that parts two basins.
_SHARED_BOUND = 0.25


@dataclass(frozen=True)
class Consensus:
    """A point of the unit cube, and the spread of the near-ties about it."""

    centre: Tensor
    spread: Tensor

    def eccentricity(self, X: Tensor) -> Tensor:
        """From 0 at the centre to 1 at a typical near-tie and beyond."""
        return ((X - self.centre) / self.spread).square().mean(1).mul(4).clamp_max(1)


def find_consensus(
    model: ModelView, X: Tensor, losses: Tensor, noise_sd: float
) -> Consensus | None:
    """`None` unless several of the points `X` nearly tie with the best, in its own basin."""
    gaps, order = ((losses - losses.min()) / noise_sd).sort(stable=True)
    ties = min(int((gaps < 1).sum()), _MOST_TIES)
    if ties < _LEAST_TIES:
        return None
    X, gaps, leader = X[order[:ties]], gaps[:ties], X[order[0]]
    profile = model.mean(torch.lerp(X, leader, X.new_tensor([0, 0.3, 0.6]).view(-1, 1, 1)))
    joined = profile[1:].amin(0) > profile[0].minimum(profile[0, 0]) - _VALLEY * noise_sd
    if joined.sum() < _LEAST_TIES:
        return None
    X, weights = X[joined], (-2 * gaps[joined]).softmax(0)
    centre = weights @ X
    # An average would pull an optimum on a bound inside.
    on_bound = ((leader == 0) | (leader == 1)) & (weights @ (leader == X).to(X) > _SHARED_BOUND)
    centre = torch.where(on_bound, leader, centre)
    return Consensus(centre, (weights @ (X - centre).square()).sqrt() + 1e-3)
