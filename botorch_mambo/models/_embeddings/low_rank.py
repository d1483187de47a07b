"""The embedding for functions of a few directions."""

from functools import cached_property

import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.models._embeddings.base import Embedding


class LowRank(Embedding):
    """A learned matrix, flattened in `theta`, with as many columns as `fixed` says."""

    name = "low_rank"

    @cached_property
    def rank(self) -> int:
        return int(self.fixed)

    def embed(self, features: Tensor, theta: Tensor) -> Tensor:
        return features @ theta.view(-1, self.rank)

    def penalty(self, theta: Tensor) -> Tensor:
        return theta.square().sum() * (len(theta) / self.rank / 10)

    def bounds(self) -> tuple[float, float]:
        return -100.0, 100.0

    def complexity(self) -> float:
        return float(self.penalty(self.theta)) + 1.5 * len(self.theta)

    def is_outgrown(self, n: int, d: int) -> bool:
        return self.rank != _rank_for(n, d)

    def sensitivity(self, d: int) -> Tensor:
        return self.theta.view(d, -1).square().sum(-1)

    def __call__(self, U: Tensor) -> Tensor:
        return self.embed(U, self.theta)


def _rank_for(n: int, d: int) -> int:
    return min(d, 2 if n < 6 * d else 3 if n < 30 * d else 6)


def start_low_rank(U: Tensor, y: Tensor, generator: Generator, n: int) -> Embedding:
    """Start from the mean slope and the directions of strongest curvature."""
    d = U.shape[1]
    rank = _rank_for(n, d)
    U, y = U - U.mean(0), y - y.mean()
    gram = U.T @ U
    gram.diagonal().add_(1.0)
    slope = torch.linalg.solve(gram, U.T @ y)
    curvatures, axes = torch.linalg.eigh((U * (y - U @ slope)[:, None]).T @ U)
    curved = axes[:, curvatures.abs().argsort(descending=True)[: rank - 1]]
    start = torch.cat([2 * slope[:, None] / slope.norm().clamp_min(1e-12), curved], 1)
    start = start + 0.2 * _random.normal(generator, U, d, rank) / d**0.5
    return LowRank(torch.tensor(rank, device=U.device), start.flatten())
