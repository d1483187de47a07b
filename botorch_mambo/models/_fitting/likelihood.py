"""The negative log marginal likelihood of a batch of subsets, with a closed-form gradient."""

import math
from typing import Any

import torch
from torch import Tensor

from botorch_mambo.models._submodels.kernels import correlation_and_slope


class _NegativeLogLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, Z: Tensor, variance: Tensor, noise: Tensor, y: Tensor, basis: Tensor, kernel: str
    ) -> Tensor:
        squared = Z @ Z.mT
        norms = squared.diagonal(dim1=-2, dim2=-1).clone()
        squared.mul_(-2).add_(norms.unsqueeze(-1)).add_(norms.unsqueeze(-2))
        R, slope = correlation_and_slope(kernel, squared)
        K = (R * variance).baddbmm_(basis, basis.mT)
        K.diagonal(dim1=-2, dim2=-1).add_(noise)
        root = torch.linalg.cholesky(K.mT)
        # The inverse is symmetric; its transpose has the memory order of R.
        W = torch.cholesky_inverse(root).mT
        alpha = W @ y.unsqueeze(-1)
        misfit = torch.linalg.solve_triangular(root, y.unsqueeze(-1), upper=False).square().sum()
        value = 0.5 * misfit + root.diagonal(dim1=-2, dim2=-1).log().sum()
        W.baddbmm_(alpha, alpha.mT, alpha=-1)  # twice the derivative in K
        d_noise = 0.5 * W.diagonal(dim1=-2, dim2=-1)
        d_variance = 0.5 * torch.dot(W.reshape(-1), R.reshape(-1))
        W.mul_(slope).diagonal(dim1=-2, dim2=-1).sub_(W.sum(-1))
        ctx.gradients = (W @ Z, variance, d_variance, d_noise)
        return value + 0.5 * y.numel() * math.log(2 * math.pi)

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        d_Z, variance, d_variance, d_noise = ctx.gradients
        (scale,) = upstream
        return d_Z * (scale * variance), scale * d_variance, scale * d_noise, None, None, None


def negative_log_likelihood(
    Z: Tensor, variance: Tensor, noise: Tensor, y: Tensor, basis: Tensor, kernel: str
) -> Tensor:
    """Sum over `b` subsets that share hyperparameters; differentiable in the first three.

    Args:
        Z: `b x n x k` embedded inputs.
        variance: The process variance.
        noise: `b x n` noise variances.
        y: `b x n` targets.
        basis: `b x n x p` basis values.
        kernel: One of `KERNELS`.
    """
    return _NegativeLogLikelihood.apply(Z, variance, noise, y, basis, kernel)
