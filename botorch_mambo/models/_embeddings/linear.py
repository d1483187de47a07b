"""Embeddings whose matrix is not learned: the paper's, and the user's own."""

from typing import Protocol

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.models._embeddings.base import Embedding, normal_penalty
from botorch_mambo.models._embeddings.dense import Dense


class EmbeddingFunction(Protocol):
    """Maps `n x d` inputs in `[-0.5, 0.5]` and `n` standardised targets to a `d x k` matrix."""

    def __call__(self, X: Tensor, y: Tensor, generator: Generator, /) -> Tensor: ...


class Linear(Dense):
    """A given `d x k` matrix, in `fixed`, with a lengthscale for each of its columns."""

    name, is_projection = "linear", True

    def features(self, U: Tensor) -> Tensor:
        return U @ self.fixed

    def matrix(self, d: int) -> Tensor:
        return self.fixed * self.current_scales

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        return normal_penalty(theta, 3.0**-2)

    def bounds(self) -> tuple[float, float]:
        # Beyond this, rounding in the distances spoils the kernel matrix.
        return -12.0, 4.0

    def sensitivity(self, d: int) -> Tensor:
        return self.matrix(d).square().sum(-1)


def _gaussian(U: Tensor, k: int, generator: Generator) -> Tensor:
    return _random.normal(generator, U, U.shape[1], k)


def _pca(U: Tensor, k: int, generator: Generator) -> Tensor:
    components = torch.linalg.svd(U - U.mean(0), full_matrices=False).Vh
    return components[: max(1, min(k, len(U) - 1))].T


def _count_sketch(U: Tensor, k: int, generator: Generator) -> Tensor:
    d = U.shape[1]
    buckets = torch.nn.functional.one_hot(_random.permutation(generator, U, d) % k, k)
    return buckets * _random.normal(generator, U, d, 1).sign()


MATRICES = {"gaussian": _gaussian, "pca": _pca, "count_sketch": _count_sketch}


def own_matrix(function: EmbeddingFunction, U: Tensor, y: Tensor, generator: Generator) -> Tensor:
    matrix, d = function(U.clone(), y.clone(), generator), U.shape[1]
    if not (torch.is_tensor(matrix) and matrix.ndim == 2 and len(matrix) == d):
        raise ValueError(f"`embedding` must return a tensor of shape {d} x k.")
    if not (matrix.numel() and matrix.isfinite().all()):
        raise ValueError("`embedding` must return at least one column, of finite values.")
    return matrix.detach().to(U)


def start_linear(matrix: Tensor) -> Embedding:
    matrix = torch.nn.functional.normalize(matrix, dim=0)
    return Linear(matrix, matrix.new_zeros(matrix.shape[1] + 1))
