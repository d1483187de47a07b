"""Embeddings: each looks at a submodel's rows and gives the projection its fit starts from."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.models._projections import (
    Additive,
    Dense,
    Linear,
    LowRank,
    Projection,
    Sparse,
    harmonics,
)

_MAX_ADDITIVE_INPUTS = 128


class Embedding(Protocol):
    """Maps `n x d` inputs in `[-0.5, 0.5]` and `n` standardised targets to a `d x k` matrix."""

    def __call__(self, X: Tensor, y: Tensor, generator: Generator, /) -> Tensor: ...


def _gaussian(U: Tensor, k: int, generator: Generator) -> Tensor:
    return _random.normal(generator, U, U.shape[1], k)


def _pca(U: Tensor, k: int, generator: Generator) -> Tensor:
    components = torch.linalg.svd(U - U.mean(0), full_matrices=False).Vh
    return components[: max(1, min(k, len(U) - 1))].T


def _count_sketch(U: Tensor, k: int, generator: Generator) -> Tensor:
    d = U.shape[1]
    buckets = torch.nn.functional.one_hot(_random.permutation(generator, U, d) % k, k)
    return buckets * _random.normal(generator, U, d, 1).sign()


def _marginal_effects(U: Tensor, y: Tensor) -> Tensor:
    """How much of y each input explains alone: about 3 for one that does nothing."""
    y = y - y.mean()
    scores = []
    for columns in U.split(max(1, 2**21 // len(U)), dim=1):
        curves = harmonics(columns, 3)
        curves = curves - curves.mean(0)
        explained = torch.einsum("n,ndk->dk", y, curves).square()
        scores.append((explained / (curves.square().sum(0) + 1e-6)).sum(-1))
    return torch.cat(scores) / y.square().mean().clamp_min(1e-12)


def _sparse(U: Tensor, y: Tensor, generator: Generator, strength: float) -> Projection:
    jitter = _random.normal(generator, U, U.shape[1]).mul(0.5).exp()
    shares = (1 + _marginal_effects(U, y)).square() * jitter
    return Sparse(U.new_tensor(strength), (8 * shares / shares.sum() / strength).log1p())


def _dense(U: Tensor, y: Tensor, generator: Generator) -> Projection:
    return Dense(U.new_zeros(0), U.new_zeros(U.shape[1] + 1))


def harmonic_count(n: int) -> int:
    return 4 if n < 600 else 16


def _additive(U: Tensor, y: Tensor, generator: Generator, n: int) -> Projection:
    inputs = _marginal_effects(U, y).argsort(descending=True)[:_MAX_ADDITIVE_INPUTS].sort().values
    return Additive(inputs, U.new_zeros(1 + len(inputs) + 2 * harmonic_count(n)))


def rank_for(n: int, d: int) -> int:
    return min(d, 2 if n < 6 * d else 3 if n < 30 * d else 6)


def _low_rank(U: Tensor, y: Tensor, generator: Generator, n: int) -> Projection:
    """Start from the mean slope and the directions of strongest curvature."""
    d = U.shape[1]
    rank = rank_for(n, d)
    U, y = U - U.mean(0), y - y.mean()
    gram = U.T @ U
    gram.diagonal().add_(1.0)
    slope = torch.linalg.solve(gram, U.T @ y)
    curvatures, axes = torch.linalg.eigh((U * (y - U @ slope)[:, None]).T @ U)
    curved = axes[:, curvatures.abs().argsort(descending=True)[: rank - 1]]
    start = torch.cat([2 * slope[:, None] / slope.norm().clamp_min(1e-12), curved], 1)
    start = start + 0.2 * _random.normal(generator, U, d, rank) / d**0.5
    return LowRank(torch.tensor(rank, device=U.device), start.flatten())


_FIXED = {"gaussian": _gaussian, "pca": _pca, "count_sketch": _count_sketch}
_LEARNED: dict[str, Callable[..., Projection]] = {
    "sparse": partial(_sparse, strength=0.005),
    "mildly_sparse": partial(_sparse, strength=0.1),
    "dense": _dense,
}
_GROWING = {"additive": _additive, "low_rank": _low_rank}
EMBEDDINGS = (*_FIXED, *_LEARNED, *_GROWING)


def initial_projection(
    embedding: str | Embedding,
    U: Tensor,
    y: Tensor,
    generator: Generator,
    dims: tuple[int, int],
    n: int,
) -> Projection:
    """Start a projection on a sample of the `n` rows its submodel learns from."""
    d = U.shape[1]
    if not isinstance(embedding, str):
        matrix = embedding(U.clone(), y.clone(), generator)
        if not (torch.is_tensor(matrix) and matrix.ndim == 2 and len(matrix) == d):
            raise ValueError(f"`embedding` must return a tensor of shape {d} x k.")
        if not (matrix.numel() and matrix.isfinite().all()):
            raise ValueError("`embedding` must return at least one column, of finite values.")
    elif embedding in _FIXED:
        k = _random.between(generator, min(dims[0], d), min(dims[1], d))
        matrix = _FIXED[embedding](U, k, generator)
    elif embedding in _GROWING:
        return _GROWING[embedding](U, y, generator, n)
    else:
        return _LEARNED[embedding](U, y, generator)
    matrix = torch.nn.functional.normalize(matrix.detach().to(U), dim=0)
    return Linear(matrix, U.new_zeros(matrix.shape[1] + 1))


def outgrown(projection: Projection, n: int, d: int) -> bool:
    """Whether `n` rows call for a projection of another size."""
    if isinstance(projection, Additive):
        return projection.count != harmonic_count(n)
    return isinstance(projection, LowRank) and projection.rank != rank_for(n, d)
