"""One output's training data in the model's own units, and the basis-function mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class BasisMean:
    """The prior mean `l(x)ᵀβ`, with `β ~ N(prior_mean, prior_covariance)`.

    Args:
        basis: Maps `batch_shape x d` points, after any input transform, to `batch_shape x p`.
        prior_mean: `p` values, for Y standardised to mean 0 and variance 1. Zero by default.
        prior_covariance: A `p x p` matrix on the same scale. The identity by default.
    """

    basis: Callable[[Tensor], Tensor]
    prior_mean: Tensor | None = None
    prior_covariance: Tensor | None = None


class Points(NamedTuple):
    """Inputs as the submodels take them."""

    U: Tensor
    basis: Tensor
    prior_mean: Tensor


@dataclass(frozen=True)
class Scaling:
    """The affine maps to `U` and `y`, which all submodels share."""

    centre: Tensor
    width: Tensor
    y_mean: Tensor
    y_std: Tensor

    @classmethod
    def of(cls, X: Tensor, Y: Tensor) -> "Scaling":
        low, high = X.amin(0), X.amax(0)
        resolution = 4 * torch.finfo(X.dtype).eps
        # A constant column gives no scale but its own size.
        constant = high - low <= resolution * high.abs()
        width = torch.where(constant, high.abs().clamp_min(1), high - low)
        spread = Y.std(correction=0)
        spread = torch.where(spread > resolution * Y.abs().max(), spread, 1)
        return cls((low + high) / 2, width, Y.mean(), spread)

    def points(self, X: Tensor, mean: str | BasisMean) -> Points:
        U = (X - self.centre) / self.width
        zeros = U.new_zeros(U.shape[:-1])
        if not isinstance(mean, BasisMean):
            basis = U.new_ones(*U.shape[:-1], 1)
            if mean == "linear":
                basis = torch.cat([basis, U * (12 / U.shape[-1]) ** 0.5], -1)
            return Points(U, basis, zeros)
        basis = mean.basis(X)
        if basis.shape[:-1] != X.shape[:-1]:
            raise ValueError(
                f"`mean.basis` must map `batch_shape x d` to `batch_shape x p`; "
                f"it mapped {tuple(X.shape)} to {tuple(basis.shape)}."
            )
        prior_mean = zeros if mean.prior_mean is None else basis @ mean.prior_mean.to(X)
        if mean.prior_covariance is not None:
            basis = basis @ torch.linalg.cholesky(mean.prior_covariance.to(X))
        return Points(U, basis, prior_mean)


@dataclass(frozen=True)
class Data:
    """Rows for fitting. `y` has the prior mean taken off; `noise` is zero where not given."""

    U: Tensor
    basis: Tensor
    prior_mean: Tensor
    y: Tensor
    noise: Tensor

    @classmethod
    def of(
        cls, X: Tensor, Y: Tensor, Yvar: Tensor | None, scaling: Scaling, mean: str | BasisMean
    ) -> "Data":
        points = scaling.points(X, mean)
        y = (Y - scaling.y_mean) / scaling.y_std - points.prior_mean
        noise = torch.zeros_like(y) if Yvar is None else Yvar / scaling.y_std / scaling.y_std
        return cls(*points, y, noise)

    def __len__(self) -> int:
        return self.y.shape[-1]

    def __getitem__(self, rows: Tensor | slice) -> "Data":
        return Data(*(column[rows] for column in vars(self).values()))
