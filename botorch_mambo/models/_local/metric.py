"""The size and shape of a trust region."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

WIDEST = 0.5  # Probes of this deviation reach every corner from the middle.
NARROWEST = 1e-10  # Offsets keep six digits in float64.
# Lengths are capped, so that a direction that seemed flat counts again once the region has shrunk.
_LONGEST = 1000 * WIDEST
_MOST_ROTATED = 256  # With more inputs, a model has too few rows to estimate a rotation.


@dataclass(frozen=True)
class Metric:
    """An ellipsoid. Along an axis longer than the box, the objective hardly changes.

    Attributes:
        lengths: The probes' deviation along each axis, before the box cuts it.
        axes: Orthonormal columns, or `None` for the inputs themselves if they are very many.
    """

    lengths: Tensor
    axes: Tensor | None

    @classmethod
    def aligned(cls, lengths: Tensor) -> "Metric":
        is_rotated = len(lengths) <= _MOST_ROTATED
        return cls(lengths, torch.diag(torch.ones_like(lengths)) if is_rotated else None).scaled(1)

    @classmethod
    def spanned(cls, columns: Tensor) -> "Metric":
        """The ellipsoid whose covariance is `columns @ columns.T`."""
        axes, lengths, _ = torch.linalg.svd(columns, full_matrices=False)
        return cls(lengths, axes).scaled(1)

    @classmethod
    def of_sensitivity(cls, by_input: Tensor, directions: Tensor) -> "Metric":
        """The metric with the precision matrix `diag(by_input) + directions @ directions.T`.

        Its size is arbitrary, so the caller must scale it.
        """
        by_input, directions, axes = by_input.double(), directions.double(), None
        if len(by_input) <= _MOST_ROTATED:
            sizes, axes = torch.linalg.eigh(by_input.diag() + directions @ directions.T)
        else:
            sizes = by_input + directions.square().sum(1)
        return cls((sizes / sizes.max().clamp_min(1e-300)).clamp_min(1e-12).rsqrt(), axes)

    def scaled(self, factor: float) -> "Metric":
        lengths = self.lengths * factor
        lengths = lengths / (lengths.min() / WIDEST).clamp_min(1)
        return Metric(lengths.clamp(NARROWEST, _LONGEST), self.axes)

    def at_least(self, deviations: Tensor) -> "Metric":
        """This metric, widened until each input has these deviations given all the others."""
        lacking = (deviations.square() - 1 / self.dimension / self.precisions).clamp_min(0)
        if not lacking.any():
            return self
        if self.axes is None:
            return Metric((self.lengths.square() + lacking).sqrt(), None)
        return Metric.spanned(torch.cat([self.axes * self.lengths, lacking.sqrt().diag()], 1))

    @cached_property
    def widths(self) -> Tensor:
        return self.lengths.clamp_max(WIDEST)

    @cached_property
    def dimension(self) -> float:
        """The number of directions that matter at this size."""
        return float((self.widths / self.lengths).square().sum())

    @cached_property
    def radii(self) -> Tensor:
        return self.lengths * self.dimension**0.5

    @cached_property
    def precisions(self) -> Tensor:
        """The squared whitened length of a unit step in each input."""
        return self.radii**-2 if self.axes is None else self.axes.square() @ self.radii**-2

    @cached_property
    def deviations(self) -> Tensor:
        """The standard deviation of the probes in each input."""
        return self.widths if self.axes is None else (self.axes.square() @ self.widths**2).sqrt()

    def _onto_axes(self, rows: Tensor) -> Tensor:
        return rows if self.axes is None else rows @ self.axes

    def _onto_inputs(self, rows: Tensor) -> Tensor:
        return rows if self.axes is None else rows @ self.axes.T

    def whiten(self, offsets: Tensor) -> Tensor:
        return self._onto_axes(offsets) / self.radii

    def unwhiten(self, Z: Tensor) -> Tensor:
        return self._onto_inputs(Z * self.radii)

    def whiten_gradients(self, gradients: Tensor) -> Tensor:
        return self._onto_axes(gradients) * self.radii

    def unwhiten_gradients(self, gradients: Tensor) -> Tensor:
        return self._onto_inputs(gradients / self.radii)

    def squared_norms(self, offsets: Tensor) -> Tensor:
        return self.whiten(offsets).square().sum(-1)

    def spread(self, draws: Tensor) -> Tensor:
        """Turn draws of unit variance into the offsets of probes."""
        return self._onto_inputs(self._onto_axes(draws) * self.widths)
