"""One output's training data in the model's own units, and the basis-function mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_mambo._old_pickles import check_version


@dataclass(frozen=True)
class BasisMean:
    """The prior mean `l(x)ᵀβ`, with `β ~ N(prior_mean, prior_covariance)`.

    Args:
        basis: Maps `batch_shape x d` points, after any input transform, to `batch_shape x p`.
        prior_mean: `p` values, for Y standardised to mean 0 and variance 1. Zero by default.
        prior_covariance: A `p x p` matrix on the same scale. The identity by default.

    Example:
        >>> import torch
        >>> from botorch_mambo import AggregatedEmbeddedGP, BasisMean
        >>> X = torch.linspace(-1, 1, 15, dtype=torch.double)[:, None]
        >>> mean = BasisMean(lambda X: torch.cat([torch.ones_like(X), X**2], -1))
        >>> model = AggregatedEmbeddedGP(X, 3 * X**2, mean=mean).fit()
        >>> round(model.posterior(X.new_tensor([[2.0]])).mean.item())
        12
    """

    basis: Callable[[Tensor], Tensor]
    prior_mean: Tensor | None = None
    prior_covariance: Tensor | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"version": 1, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version("`BasisMean`", state.get("version", 1), 1)
        vars(self).update({name: value for name, value in state.items() if name != "version"})


class GivenMean(NamedTuple):
    """The user's `mean_module` for one output, in the units of its targets."""

    module: Callable[[Tensor], Tensor]

    def at(self, X: Tensor) -> Tensor:
        return self.module(X.reshape(-1, X.shape[-1])).reshape(X.shape[:-1])


Mean = str | BasisMean | GivenMean


class Points(NamedTuple):
    """Inputs as the submodels take them."""

    X: Tensor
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
    def of(cls, X: Tensor, Y: Tensor, mean: Mean = "constant") -> "Scaling":
        low, high = X.amin(0), X.amax(0)
        resolution = 4 * torch.finfo(X.dtype).eps
        # A constant column gives no scale but its own size.
        constant = high - low <= resolution * high.abs()
        width = torch.where(constant, high.abs().clamp_min(1), high - low)
        spread = Y.std(correction=0)
        if isinstance(mean, GivenMean):  # The submodels have only the rest to explain.
            spread = (Y - mean.at(X)).square().mean().sqrt().clamp_min(1e-4 * spread)
        spread = torch.where(spread > resolution * Y.abs().max(), spread, 1)
        return cls((low + high) / 2, width, Y.mean(), spread)

    def points(self, X: Tensor, mean: Mean) -> Points:
        U = (X - self.centre) / self.width
        zeros = U.new_zeros(U.shape[:-1])
        if isinstance(mean, GivenMean):
            return Points(X, U, zeros.unsqueeze(-1), (mean.at(X) - self.y_mean) / self.y_std)
        if not isinstance(mean, BasisMean):
            basis = U.new_ones(*U.shape[:-1], 1)
            if mean == "linear":
                basis = torch.cat([basis, U * (12 / U.shape[-1]) ** 0.5], -1)
            return Points(X, U, basis, zeros)
        basis = mean.basis(X)
        if basis.shape[:-1] != X.shape[:-1]:
            raise ValueError(
                f"`mean.basis` must map `batch_shape x d` to `batch_shape x p`; "
                f"it mapped {tuple(X.shape)} to {tuple(basis.shape)}."
            )
        prior_mean = zeros if mean.prior_mean is None else basis @ mean.prior_mean.to(X)
        if mean.prior_covariance is not None:
            basis = basis @ torch.linalg.cholesky(mean.prior_covariance.to(X))
        return Points(X, U, basis, prior_mean)


@dataclass(frozen=True)
class Data:
    """Rows for fitting.

    Attributes:
        X: The inputs, which only a given kernel needs; without one it has no columns.
        y: The targets, with the prior mean taken off.
        noise: Their known noise, or zero.
        group: A number that duplicate rows share.
        count: The number of duplicates averaged in each row.
    """

    X: Tensor
    U: Tensor
    basis: Tensor
    prior_mean: Tensor
    y: Tensor
    noise: Tensor
    group: Tensor
    count: Tensor

    @classmethod
    def of(
        cls, X: Tensor, Y: Tensor, Yvar: Tensor | None, scaling: Scaling, mean: Mean, keep_X: bool
    ) -> "Data":
        _, U, basis, prior_mean = scaling.points(X, mean)
        y = (Y - scaling.y_mean) / scaling.y_std - prior_mean
        noise = torch.zeros_like(y) if Yvar is None else Yvar / scaling.y_std / scaling.y_std
        group, count = torch.arange(len(y), device=y.device), torch.ones_like(y)
        return cls(X if keep_X else X[:, :0], U, basis, prior_mean, y, noise, group, count)

    def __len__(self) -> int:
        return self.y.shape[-1]

    def __getitem__(self, rows: Tensor | slice) -> "Data":
        return Data(*(column[rows] for column in vars(self).values()))
