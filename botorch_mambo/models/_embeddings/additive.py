"""The embedding for functions on which the inputs act one by one."""

from collections.abc import Hashable

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo.models._embeddings.base import Embedding, normal_penalty
from botorch_mambo.models._embeddings.screening import harmonic_slopes, harmonics, marginal_effects

_MAX_INPUTS = 128


class Additive(Embedding):
    """Harmonics of the inputs listed in `fixed`, and each harmonic's sum over them.

    At long lengthscales the kernel on these is a sum of one-input functions, which needs far
    fewer rows than a function of all inputs. The sums catch an effect that inputs share.
    `theta` holds log scales: a common one, one per input, one per harmonic, one per sum.
    """

    name = "additive"

    @property
    def count(self) -> int:
        return (len(self.theta) - 1 - len(self.fixed)) // 2

    def features(self, U: Tensor) -> Tensor:
        each = harmonics(U.index_select(-1, self.fixed), self.count)
        return torch.cat([each.flatten(-2), each.sum(-2)], -1)

    def pull_back(self, U: Tensor, by_features: Tensor) -> Tensor:
        by_each = by_features.unflatten(-1, (-1, self.count))
        slopes = harmonic_slopes(U.index_select(-1, self.fixed), self.count)
        by_inputs = ((by_each[..., :-1, :] + by_each[..., -1:, :]) * slopes).sum(-1)
        return U.new_zeros(*by_inputs.shape[:-1], U.shape[-1]).index_copy_(
            -1, self.fixed, by_inputs
        )

    def form(self, d: int) -> Hashable:
        return self.name, self.count, len(self.fixed) == d or id(self.fixed)

    def scales(self, theta: np.ndarray) -> np.ndarray:
        count = self.count
        inputs, spectrum, sums = theta[1 : -2 * count], theta[-2 * count : -count], theta[-count:]
        logs = np.concatenate([theta[0] + inputs[:, None] + spectrum, sums[None]])
        prior = np.maximum(np.arange(count), 1.0) ** -2 * (0.5 / len(inputs))
        return np.sqrt(np.exp(logs) * prior).ravel()

    def by_theta(self, theta: np.ndarray, scales: np.ndarray, by_scales: np.ndarray) -> np.ndarray:
        by_logs = (by_scales * scales / 2).reshape(-1, self.count)
        each = by_logs[:-1]
        return np.concatenate([[each.sum()], each.sum(1), each.sum(0), by_logs[-1]])

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        sizes = [1, len(self.fixed), 2 * self.count]
        return normal_penalty(theta, np.repeat([2.0**-2, 1.2**-2, 2.0**-2], sizes))

    def is_outgrown(self, n: int, d: int) -> bool:
        return self.count != _harmonic_count(n)

    def sensitivity(self, d: int) -> Tensor:
        each = self.current_scales[: -self.count].square().view(-1, self.count).sum(-1)
        return each.new_zeros(d).index_copy(0, self.fixed, each)


def _harmonic_count(n: int) -> int:
    return 4 if n < 600 else 16


def start_additive(U: Tensor, y: Tensor, generator: Generator, n: int) -> Embedding:
    inputs = marginal_effects(U, y).argsort(descending=True)[:_MAX_INPUTS].sort().values
    return Additive(inputs, U.new_zeros(1 + len(inputs) + 2 * _harmonic_count(n)))
