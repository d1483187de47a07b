"""Errors on rows that had no part in the hyperparameters, and the calibration they give."""

from dataclasses import dataclass

import torch
from torch import Tensor

_MEMORY = 40  # Rows after which the weight of an older error has fallen by a factor of e.
_MAX_ROWS = 2000
_AMPLE_ROWS = 300
_PRIOR_SD = 0.45  # of a Student-t on the logarithm of the factor


@dataclass(frozen=True)
class HeldOut:
    """`t x m` residuals and variances of f, with each row's given noise and its weight."""

    residual: Tensor
    variance: Tensor
    noise: Tensor
    weight: Tensor

    def after(self, older: "HeldOut", shrink: Tensor) -> "HeldOut":
        """Join on older errors, discounted, whose units `shrink` turns into ours."""
        residual, variance = older.residual * shrink, older.variance * shrink**2
        columns = torch.arange(self.residual.shape[1], device=residual.device)
        # A new submodel has no past, so it starts as badly as the worst.
        columns = columns.where(columns < residual.shape[1], residual.square().sum(0).argmax())
        weight = older.weight * (1 - 1 / _MEMORY) ** len(self.weight)
        (kept,) = (weight > 0.02).nonzero(as_tuple=True)
        return HeldOut(
            torch.cat([residual[kept][:, columns], self.residual])[-_MAX_ROWS:],
            torch.cat([variance[kept][:, columns], self.variance])[-_MAX_ROWS:],
            torch.cat([older.noise[kept] * shrink**2, self.noise])[-_MAX_ROWS:],
            torch.cat([weight[kept], self.weight])[-_MAX_ROWS:],
        )

    def calibration(self, weights: Tensor, inferred_noise: Tensor, unseen: Tensor) -> Tensor:
        """The factor on every submodel's covariance that explains the aggregate's errors.

        The prior centres on the factor that undoes `Σw²`, since submodels that share rows also
        share errors, and that adds `unseen`, a variance which the GPs leave out. It decides the
        matter when noise hides the errors.
        """
        variance = self.variance @ weights.square()
        centre = 1 / weights.square().sum() + unseen / variance.mean()
        logs = torch.linspace(-5, 5, 201, device=weights.device, dtype=weights.dtype)
        modelled = centre * variance
        total = logs.exp()[:, None] * modelled + self.noise + inferred_noise + 1e-30
        # Student-t with 30 degrees of freedom, so that one wild row does not set the scale.
        nll = 0.5 * total.log() + 15.5 * ((self.residual @ weights).square() / total / 28).log1p()
        weight = self.weight
        if len(weight) >= _AMPLE_ROWS:
            # Only the few rows of high variance stand out from noise, and they would set a factor
            # too small for typical ones.
            weight = weight * (modelled <= modelled.quantile(0.75))
        loss = nll @ weight + 2.5 * (logs / (2 * _PRIOR_SD)).square().log1p()
        # An uncertain factor should widen the intervals, so take an upper quantile.
        below = (-loss).softmax(0).cumsum(0) < 0.55
        return centre * logs.gather(0, below.sum(0, keepdim=True))[0].exp()
