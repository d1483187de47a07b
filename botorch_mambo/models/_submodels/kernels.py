"""Stationary correlations of embedded points."""

import math

import torch
from torch import Tensor

KERNELS = ("rbf", "matern")
_LOG2_E = math.log2(math.e)  # `exp2` is several times quicker than `exp` on some CPUs.
# Far beyond the rows, rounding can make a squared distance so negative that `exp` overflows.
_LEAST_SQUARE = -1e-3


def squared_distances(Z1: Tensor, Z2: Tensor, norms2: Tensor | None = None) -> Tensor:
    """`batch_shape x q1 x q2` distances; `norms2` may hold the squared norms of `Z2`'s rows."""
    if norms2 is None:
        norms2 = Z2.square().sum(-1)
    cross = (-2 * Z1) @ Z2.mT
    return cross.add_(Z1.square().sum(-1, keepdim=True)).add_(norms2.unsqueeze(-2))


def correlation(kernel: str, squared: Tensor) -> Tensor:
    """Squared-exponential or Matérn-5/2 correlation, differentiable at distance zero.

    It may overwrite `squared`.
    """
    if not squared.requires_grad:
        return correlation_and_slope(kernel, squared)[0]
    if kernel == "rbf":
        return torch.exp2(-0.5 * _LOG2_E * squared.clamp_min(_LEAST_SQUARE))
    scaled = (5 * squared).clamp_min(1e-30).sqrt()
    return (1 + scaled + (5 / 3) * squared) * torch.exp2(-_LOG2_E * scaled)


def correlation_and_slope(kernel: str, squared: Tensor) -> tuple[Tensor, Tensor]:
    """The correlation and -2 times its derivative in the squared distance. Overwrites its input."""
    if kernel == "rbf":
        value = squared.clamp_min_(_LEAST_SQUARE).mul_(-0.5 * _LOG2_E).exp2_()
        return value, value
    # `rsqrt` is the quicker by half, where torch leaves `sqrt` to MKL.
    scaled = squared.clamp_min_(1e-30).mul_(5).rsqrt().mul_(squared)
    decay = scaled.mul(-_LOG2_E).exp2_()
    slope = scaled.add_(1).mul_(decay)
    return torch.addcmul(slope, squared, decay, value=1 / 3), slope.mul_(5 / 3)
