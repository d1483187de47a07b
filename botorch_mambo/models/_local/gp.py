"""The exact posterior near one centre, and the update of its variances, from one factorisation."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_mambo.models._local.kernel import TERMS, Features, TaylorKernel
from botorch_mambo.models._local.metric import Metric
from botorch_mambo.models._submodels.submodel import noisy_root, whiten_rows


class Prior(NamedTuple):
    """A variance's log-normal prior, and the power of the region's width by which it grows.

    The median is relative to the variance of the probes' values.
    """

    median: float
    deviation: float
    power: int


PRIORS = {
    # The centre lies where the fitted slope is zero, so a loose prior would let this one collapse.
    "slope": Prior(2.0, 0.5, 2),
    "quadratic": Prior(0.3, 2.5, 4),
    "cubic": Prior(0.01, 2.5, 6),
    "quartic": Prior(0.003, 2.5, 8),
    # This median is multiplied by the dimension, to suit a bowl whose optimum is one radius away.
    "isotropic": Prior(0.25, 2.5, 4),
    "by input": Prior(0.2, 2.5, 4),
    "shared slope": Prior(0.05, 2.5, 2),
    "radial": Prior(0.1, 2.5, 4),
    "common seeds": Prior(0.05, 2.5, 0),
    # The noise has a constant part, a part that grows with the height, and the series' remainder.
    "nugget": Prior(0.05, 2.5, 0),
    "height": Prior(0.09, 2.5, 4),
    "remainder": Prior(0.01, 2.5, 6),
}
ISOTROPIC = list(PRIORS).index("isotropic")
SEEDS, NUGGET, HEIGHT, REMAINDER = range(TERMS, len(PRIORS))
_CONSTANT = 100.0  # For standardised values, this is a flat prior on the mean.
_JITTER = 1e-12  # This share of each row's prior variance keeps the factorisation stable.
_LARGEST_UPDATE = 30.0


class Rows(NamedTuple):
    """`n` rows. The columns of `Y` share all variances.

    Attributes:
        known: Noise variances that need no learning.
        noise_terms: `3 x n`: what the nugget, the height's noise and the remainder multiply.
        seeds: `n x s`: the share of each row's calls that had each common seed.
    """

    X: Tensor
    Y: Tensor
    known: Tensor
    noise_terms: Tensor
    seeds: Tensor


def prior_medians(dimension: float, like: Tensor) -> Tensor:
    medians = like.new_tensor([prior.median for prior in PRIORS.values()])
    medians[ISOTROPIC] *= dimension
    return medians


def rescaled(log_variances: Tensor, log_factor: float) -> Tensor:
    """The log variances that describe the same function once the region is wider by a factor."""
    return log_variances + log_factor * log_variances.new_tensor([p.power for p in PRIORS.values()])


class LocalGP:
    """An exact GP with the Taylor kernel. `variances` has an entry for each of `PRIORS`."""

    def __init__(self, rows: Rows, metric: Metric, origin: Tensor, variances: Tensor) -> None:
        self.rows, self.variances = rows, variances
        self.kernel = kernel = TaylorKernel(metric, origin, _CONSTANT, variances[:TERMS])
        self._features = kernel.embed(rows.X)
        terms = kernel.terms(self._features)
        K = (kernel.variances @ terms.flatten(1)).view_as(terms[0]).add_(_CONSTANT)
        K.addmm_(rows.seeds * variances[SEEDS], rows.seeds.T)
        self.noise = variances[NUGGET:] @ rows.noise_terms + rows.known + _JITTER * K.diagonal()
        self._root = noisy_root(K, self.noise)
        self.alpha = torch.cholesky_solve(rows.Y, self._root)
        inverse = torch.cholesky_inverse(self._root).T
        self.precisions = inverse.diagonal().clone()

        # The likelihood's gradient in a log variance with the matrix T is (αᵀ T α - tr(K⁻¹ T)) / 2.
        # The two parts are kept apart, since the update multiplies the variance by their ratio.
        alpha, seeds, noise_terms = self.alpha, rows.seeds, rows.noise_terms
        used = (
            terms.flatten(1) @ (alpha @ alpha.T).flatten(),
            (alpha.T @ seeds).square().sum()[None],
        )
        expected = terms.flatten(1) @ inverse.flatten(), (inverse @ seeds * seeds).sum()[None]
        self._used = variances * torch.cat([*used, noise_terms @ alpha.square().sum(1)])
        self._expected = variances * torch.cat([*expected, noise_terms @ self.precisions])

    def update_variances(self, medians: Tensor) -> Tensor:
        """MacKay's (1992) fixed-point update toward the posterior mode. It has no learning rate."""
        precisions = medians.new_tensor([2 / prior.deviation**2 for prior in PRIORS.values()])
        pull, damping = precisions * (medians / self.variances).log(), precisions + 0.1
        up = damping + self._used.clamp_min(0) + pull.clamp_min(0)
        down = damping + self.rows.Y.shape[1] * self._expected.clamp_min(0) - pull.clamp_max(0)
        return self.variances * (up / down).clamp(1 / _LARGEST_UPDATE, _LARGEST_UPDATE)

    def squared_norms(self, columns: Tensor) -> Tensor:
        """`tᵀ K⁻¹ t` for each row `t`: the part of the likelihood that other values would alter."""
        return whiten_rows(self._root, columns).square().sum(-1)

    def impute(self, Y: Tensor) -> Tensor:
        """Replace each NaN by its column's prediction, which leaves the posterior mean as it is."""
        missing, Y = Y.isnan(), Y.nan_to_num()
        inverse = torch.cholesky_inverse(self._root)
        for column in missing.any(0).nonzero()[:, 0].tolist():
            lacks = missing[:, column]
            Y[lacks, column] = -torch.linalg.solve(
                inverse[lacks][:, lacks], inverse[lacks] @ Y[:, column]
            )
        return Y

    @property
    def leave_one_out_residuals(self) -> Tensor:
        return self.alpha / self.precisions[:, None]

    @cached_property
    def error_scales(self) -> Tensor:
        """How each column's leave-one-out errors compare with those of the columns together."""
        squares = (self.alpha.square() / self.precisions[:, None]).mean(0) + 1e-300
        return (squares / squares.mean()).sqrt()

    @cached_property
    def fitted(self) -> Tensor:
        """The posterior mean at the rows, without the offsets of their common seeds."""
        offsets = self.variances[SEEDS] * self.rows.seeds @ (self.rows.seeds.T @ self.alpha)
        return self.rows.Y - self.noise[:, None] * self.alpha - offsets

    def misfit(self, squared_radii: Tensor | float) -> Tensor:
        """The variance that the series leaves unexplained at this distance, beyond the nugget."""
        return squared_radii**2 * (
            self.variances[HEIGHT] + self.variances[REMAINDER] * squared_radii
        )

    def mean(self, X: Tensor) -> Tensor:
        return self.kernel(self.kernel.embed(X), self._features) @ self.alpha

    def _whitened(self, X: Tensor) -> tuple[Features, Tensor, Tensor]:
        features = self.kernel.embed(X)
        cross = self.kernel(features, self._features)
        return features, cross @ self.alpha, whiten_rows(self._root, cross)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """At `... x q x d` points, the `... x q x m` means and the variance of any one column."""
        features, mean, factor = self._whitened(X)
        prior = self.kernel.diagonal(features)
        return mean, (prior - factor.square().sum(-1)).maximum(_JITTER / 100 * prior)

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The means as in `marginals`, and the `... x q x q` covariance."""
        features, mean, factor = self._whitened(X)
        prior = self.kernel(features, features)
        jitter = torch.diag_embed(_JITTER / 10 * prior.diagonal(dim1=-1, dim2=-2))
        return mean, prior + jitter - factor @ factor.mT

    def gradients(self, x: Tensor) -> Tensor:
        """The `m x d` gradients of the columns' means at one point."""
        return self.kernel.gradients(x, self._features, self.alpha)

    def hessian(self, x: Tensor, basis: Tensor) -> Tensor:
        """The Hessian of the first column's mean, along the rows of `basis`."""
        return self.kernel.hessian(x, self._features, self.alpha[:, 0], basis)
