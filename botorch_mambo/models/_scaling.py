"""One output's training data in the model's own units, and the basis-function mean."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_mambo._old_pickles import check_version
from botorch_mambo.models._roles import NO_ROLES, Roles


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
# Pickles from 0.2 hold cached points without `S`. They must open, and are then dropped.
NOT_PICKLED: Any = None


class Points(NamedTuple):
    """Inputs as the submodels take them."""

    X: Tensor
    U: Tensor
    basis: Tensor
    prior_mean: Tensor
    S: Tensor = NOT_PICKLED


@dataclass(frozen=True)
class Scaling:
    """The affine maps to `U`, `S` and `y`, which all submodels share. Codes are not scaled."""

    centre: Tensor
    width: Tensor
    y_mean: Tensor
    y_std: Tensor
    roles: Roles = NO_ROLES

    @classmethod
    def of(
        cls, X: Tensor, Y: Tensor, mean: Mean = "constant", roles: Roles = NO_ROLES
    ) -> "Scaling":
        low, high = X.amin(0), X.amax(0)
        resolution = 4 * torch.finfo(X.dtype).eps
        # A constant column gives no scale but its own size.
        constant = high - low <= resolution * high.abs()
        width = torch.where(constant, high.abs().clamp_min(1), high - low)
        spread = Y.std(correction=0)
        if isinstance(mean, GivenMean):  # The submodels have only the rest to explain.
            spread = (Y - mean.at(X)).square().mean().sqrt().clamp_min(1e-4 * spread)
        spread = torch.where(spread > resolution * Y.abs().max(), spread, 1)
        centre = (low + high) / 2
        if roles.coded:
            centre[roles.coded], width[roles.coded] = 0, 1
        return cls(centre, width, Y.mean(), spread, roles)

    @cached_property
    def ordinary(self) -> list[int]:
        return self.roles.ordinary(len(self.centre))

    def split(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """`U` and `S`. If no column is ordinary, `U` is one column of zeros."""
        scaled = (X - self.centre) / self.width
        if not self.roles.structured:
            return scaled, scaled.detach()[..., :0]
        U = scaled[..., self.ordinary] if self.ordinary else 0 * scaled[..., :1]
        return U, scaled[..., self.roles.structured]

    def joined(self, on_U: Tensor, on_S: Tensor, dim: int = -1) -> Tensor:
        """Values for the columns of `U` and of `S` along `dim`, in the order of X's columns."""
        if not self.roles.structured:
            return on_U
        both = torch.cat([on_U.narrow(dim, 0, len(self.ordinary)), on_S], dim)
        order = torch.tensor(self.ordinary + self.roles.structured, device=both.device)
        return both.index_select(dim, order.argsort())

    def points(self, X: Tensor, mean: Mean) -> Points:
        U, S = self.split(X)
        zeros = U.new_zeros(U.shape[:-1])
        if isinstance(mean, GivenMean):
            return Points(X, U, zeros.unsqueeze(-1), (mean.at(X) - self.y_mean) / self.y_std, S)
        if not isinstance(mean, BasisMean):
            basis = U.new_ones(*U.shape[:-1], 1)
            if mean == "linear":
                basis = torch.cat([basis, U * (12 / U.shape[-1]) ** 0.5], -1)
            return Points(X, U, basis, zeros, S)
        basis = mean.basis(X)
        if basis.shape[:-1] != X.shape[:-1]:
            raise ValueError(
                f"`mean.basis` must map `batch_shape x d` to `batch_shape x p`; "
                f"it mapped {tuple(X.shape)} to {tuple(basis.shape)}."
            )
        prior_mean = zeros if mean.prior_mean is None else basis @ mean.prior_mean.to(X)
        if mean.prior_covariance is not None:
            basis = basis @ torch.linalg.cholesky(mean.prior_covariance.to(X))
        return Points(X, U, basis, prior_mean, S)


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
    S: Tensor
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
        _, U, basis, prior_mean, S = scaling.points(X, mean)
        y = (Y - scaling.y_mean) / scaling.y_std - prior_mean
        noise = torch.zeros_like(y) if Yvar is None else Yvar / scaling.y_std / scaling.y_std
        group, count = torch.arange(len(y), device=y.device), torch.ones_like(y)
        return cls(X if keep_X else X[:, :0], U, S, basis, prior_mean, y, noise, group, count)

    def __len__(self) -> int:
        return self.y.shape[-1]

    def __getitem__(self, rows: Tensor | slice) -> "Data":
        return Data(*(column[rows] for column in vars(self).values()))
