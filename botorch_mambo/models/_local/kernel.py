"""The local kernel: the terms of a Taylor series, each with a variance of its own.

    k = v₀ + v₁ z·z' + v₂ (z·z')² + v₃ (z·z')³ + v₄ (z·z')⁴
        + v₅ |z|² |z'|² + v₆ Σ uᵢ² u'ᵢ² d / 3 + v₇ (Σ uᵢ)(Σ u'ᵢ)
        + v₈ exp(-|z - z'|² / 8)

`u` is the offset of each input, scaled as `z` is but not rotated. The second line holds what few
rows can already tell: one curvature for all directions, one for each input, and a slope that all
inputs share. The third takes up what no series fits. Each has a variance of about 1 at a probe.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_mambo.models._local.metric import Metric

DEGREE = 4
TERMS = DEGREE + 4
LENGTHSCALE = 2.0  # A region's own rows lie within this many radii.


class Features(NamedTuple):
    Z: Tensor
    isotropic: Tensor
    by_input: Tensor
    shared: Tensor


def _radial(products: Tensor, a: Features, b: Features) -> Tensor:
    halves = products - (a.isotropic + b.isotropic.mT) / 2
    return (halves / LENGTHSCALE**2).clamp(-50, 0).exp()


@dataclass(frozen=True)
class TaylorKernel:
    """`variances` holds v₁ to v₈, and `constant` is v₀."""

    metric: Metric
    origin: Tensor
    constant: float
    variances: Tensor

    @cached_property
    def _scales(self) -> tuple[Tensor, Tensor]:
        """The factors that turn an offset into `u`, and its square into the feature of v₆."""
        precisions = self.metric.precisions
        return precisions.sqrt(), precisions * (self.metric.dimension / 3) ** 0.5

    def embed(self, X: Tensor) -> Features:
        offsets, (linear, quadratic) = X - self.origin, self._scales
        Z = self.metric.whiten(offsets)
        shared = (offsets @ linear).unsqueeze(-1)
        return Features(Z, Z.square().sum(-1, keepdim=True), offsets.square() * quadratic, shared)

    def terms(self, rows: Features) -> Tensor:
        """`TERMS x n x n`: each term among the rows, without its variance."""
        terms = rows.Z.new_empty(TERMS, len(rows.Z), len(rows.Z))
        torch.mm(rows.Z, rows.Z.T, out=terms[0])
        for power in range(1, DEGREE):
            torch.mul(terms[power - 1], terms[0], out=terms[power])
        for term, features in zip(terms[DEGREE:-1], rows[1:], strict=True):
            torch.mm(features, features.T, out=term)
        terms[-1] = _radial(terms[0], rows, rows)
        return terms

    def _polynomial(self, products: Tensor, derivative: int = 0) -> Tensor:
        """The first line of the kernel, or a derivative of it, by Horner's rule."""
        coefficients = [self.constant, *self._weights[:DEGREE]]
        for _ in range(derivative):
            coefficients = [power * each for power, each in enumerate(coefficients)][1:]
        total = products * coefficients.pop() + coefficients.pop()
        while coefficients:
            total = total * products + coefficients.pop()
        return total

    @cached_property
    def _weights(self) -> list[float]:
        return self.variances.tolist()

    def _weighted(self, points: Features) -> Tensor:
        pairs = zip(self._weights[DEGREE:-1], points[1:], strict=True)
        return torch.cat([weight * features for weight, features in pairs], -1)

    def __call__(self, a: Features, b: Features) -> Tensor:
        products = a.Z @ b.Z.mT
        series = self._polynomial(products) + self._weighted(a) @ torch.cat(b[1:], -1).mT
        return series + self._weights[-1] * _radial(products, a, b)

    def diagonal(self, a: Features) -> Tensor:
        second = (self._weighted(a) * torch.cat(a[1:], -1)).sum(-1)
        return self._polynomial(a.isotropic[..., 0]) + second + self._weights[-1]

    def _pulls(self, z: Tensor, rows: Features) -> Tensor:
        """For each row, the factor by which `z' - z` gives the last term's gradient."""
        squares = (rows.Z - z).square().sum(1) / LENGTHSCALE**2
        return self._weights[-1] / LENGTHSCALE**2 * (-squares / 2).exp()

    def gradients(self, x: Tensor, rows: Features, alpha: Tensor) -> Tensor:
        """The `m x d` gradients of `k(x, rows) @ alpha` in `x`, where `alpha` is `n x m`."""
        offset, (linear, quadratic) = x - self.origin, self._scales
        z, weights = self.metric.whiten(offset), alpha.T @ self._weighted(rows)
        whitened = (alpha.T * self._polynomial(rows.Z @ z, 1)) @ rows.Z + 2 * weights[:, :1] * z
        pulls = alpha.T * self._pulls(z, rows)
        whitened = whitened + pulls @ (rows.Z - z)
        by_input = 2 * weights[:, 1:-1] * quadratic * offset + weights[:, -1:] * linear
        return self.metric.unwhiten_gradients(whitened) + by_input

    def hessian(self, x: Tensor, rows: Features, alpha: Tensor, basis: Tensor) -> Tensor:
        """The `k x k` Hessian of `k(x, rows) @ alpha` along the `k x d` offsets in `basis`."""
        z, whitened = self.metric.whiten(x - self.origin), self.metric.whiten(basis)
        along, weights = whitened @ rows.Z.T, alpha @ self._weighted(rows)
        hessian = (along * (alpha * self._polynomial(rows.Z @ z, 2))) @ along.T
        pulls, apart = alpha * self._pulls(z, rows), along - (whitened @ z)[:, None]
        hessian += (apart * pulls / LENGTHSCALE**2) @ apart.T
        hessian += (2 * weights[0] - pulls.sum()) * whitened @ whitened.T
        return hessian + 2 * (basis * (weights[1:-1] * self._scales[1])) @ basis.T
