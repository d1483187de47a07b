"""The shape of a neighbourhood: how far probes reach along each direction."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_WIDEST = 0.3
# Probes follow the learned metric only in part, so that its errors cannot hide a direction.
_FOLLOWING = 0.7


def relative_weights(log_weights: Tensor) -> Tensor:
    """Squared inverse lengthscales with a mean of one."""
    return len(log_weights) * log_weights.softmax(0)


@dataclass(frozen=True)
class Geometry:
    """Coordinates in which a typical probe lies at distance 1 from the centre.

    Attributes:
        scale: A probe's deviation along a typical input.
        weights: How much each input matters.
        log_metric: The matrix logarithm of the curvature that `weights` leave; may be empty.
        steps: The distance between each discrete input's values.
    """

    scale: float
    weights: Tensor
    log_metric: Tensor
    steps: Tensor

    @cached_property
    def deviations(self) -> Tensor:
        shape = self.weights ** (-_FOLLOWING / 2)
        shape = shape / (shape.square() * self.weights).mean().sqrt()
        return (self.scale * shape).clamp_max(_WIDEST)

    @cached_property
    def strides(self) -> Tensor:
        """The deviations, but no less than the half step that changes a discrete input."""
        return torch.maximum(self.deviations, self.steps / 2)

    @cached_property
    def units(self) -> Tensor:
        """The change of each input that, before its weight, counts as a distance of 1."""
        radius = (self.deviations.square() @ self.weights).sqrt()
        return radius * self.strides / self.deviations

    @cached_property
    def _maps(self) -> tuple[Tensor, Tensor, Tensor]:
        logs, axes = torch.linalg.eigh(self.log_metric)
        stretch, spread = (logs / 2).exp(), (-_FOLLOWING * logs / 2).exp()
        stretch = stretch / stretch.square().mean().sqrt()
        spread = spread / (stretch * spread).square().mean().sqrt()
        return (axes * stretch) @ axes.T, (axes * spread) @ axes.T, (axes / spread) @ axes.T

    def _mapped(self, rows: Tensor, which: int) -> Tensor:
        return rows @ self._maps[which] if len(self.log_metric) else rows

    def turn(self, Z: Tensor) -> Tensor:
        """From weighted inputs to coordinates in which the curvature is even."""
        return self._mapped(Z, 0)

    def spread(self, draws: Tensor) -> Tensor:
        """From standard draws to offsets, in units of `deviations`."""
        return self._mapped(draws, 1)

    def lengths(self, offsets: Tensor) -> Tensor:
        """Squared lengths in units of the probes' deviation along each offset."""
        return self._mapped(offsets / self.strides, 2).square().sum(-1)

    def distances(self, offsets: Tensor) -> Tensor:
        return self.turn(offsets * (self.weights.sqrt() / self.units)).norm(dim=-1)
