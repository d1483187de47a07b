"""The embedding for functions to which all inputs matter about equally."""

import numpy as np
from torch import Generator, Tensor

from botorch_mambo.models._embeddings.base import Embedding, normal_penalty


class Dense(Embedding):
    """Every input. `theta` is a common log scale, which shrinks with d, then each one's offset."""

    name = "dense"

    def scales(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(0.5 * (theta[0] + theta[1:])) * (6 / (len(theta) - 1)) ** 0.5

    def by_theta(self, theta: np.ndarray, scales: np.ndarray, by_scales: np.ndarray) -> np.ndarray:
        each = by_scales * scales / 2
        return np.append(each.sum(), each)

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        return normal_penalty(theta, np.repeat([2.0**-2, 1.2**-2], [1, len(theta) - 1]))

    @property
    def parameter_count(self) -> int:
        return len(self.theta) - 1


def start_dense(U: Tensor, y: Tensor, generator: Generator, n: int) -> Embedding:
    return Dense(U.new_zeros(0), U.new_zeros(U.shape[1] + 1))
