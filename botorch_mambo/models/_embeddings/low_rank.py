"""The embedding for functions of a few directions."""

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.models._embeddings.base import Embedding, normal_penalty


class LowRank(Embedding):
    """A learned matrix, flattened in `theta`, with as many columns as `fixed` says."""

    name, is_projection = "low_rank", True

    @property
    def rank(self) -> int:
        return int(self.number)

    def matrix(self, d: int) -> Tensor:
        return self.theta.view(d, -1)

    def scales(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def embed(self, features: Tensor, scales: Tensor) -> Tensor:
        return features @ scales.view(-1, self.rank)

    def slopes(self, features: Tensor, by_Z: Tensor) -> Tensor:
        return (features.flatten(0, 1).T @ by_Z.flatten(0, 1)).view(-1)

    def by_theta(self, theta: np.ndarray, scales: np.ndarray, by_scales: np.ndarray) -> np.ndarray:
        return by_scales

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        return normal_penalty(theta, len(theta) / self.rank / 5)

    def bounds(self) -> tuple[float, float]:
        return -100.0, 100.0

    def complexity(self) -> float:
        return self.penalty(self.values)[0] + 1.5 * len(self.theta)

    def is_outgrown(self, n: int, d: int) -> bool:
        return self.rank != _rank_for(n, d)

    def sensitivity(self, d: int) -> Tensor:
        return self.matrix(d).square().sum(-1)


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
