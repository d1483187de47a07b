"""The embedding for functions of a few of the inputs."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo.models._embeddings.base import Embedding
from botorch_mambo.models._embeddings.screening import marginal_effects

# Sparse scales below this are exact zeros; it keeps the root of a zero differentiable.
_DROPPED = 1e-12


class Sparse(Embedding):
    """Some inputs. With `ρ` a squared inverse lengthscale, `theta = log(1 + ρ / fixed) ≥ 0`.

    The penalty is linear in `theta`, so the bound at zero drops inputs exactly.
    """

    name, is_projection = "sparse", True

    @property
    def _strength(self) -> float:
        return self.number

    def scales(self, theta: np.ndarray) -> np.ndarray:
        return np.sqrt(self._strength * np.expm1(theta) + _DROPPED)

    def by_theta(self, theta: np.ndarray, scales: np.ndarray, by_scales: np.ndarray) -> np.ndarray:
        return by_scales * self._strength * np.exp(theta) / (2 * scales)

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        # The second term stops an idle input from soaking up noise with a tiny lengthscale.
        root = np.sqrt(1 + self._strength * np.expm1(theta))
        return float((theta + (root - 1) / 2).sum()), 1 + self._strength * np.exp(theta) / root / 4

    def bounds(self) -> tuple[float, float]:
        return 0.0, math.log(1e4 / self._strength)

    def complexity(self) -> float:
        return float(np.log1p(self.scales(self.values) ** 2 / 0.003).sum())

    @cached_property
    @outside_inference_mode()
    def _kept(self) -> tuple[Tensor, Tensor]:
        columns = np.flatnonzero(self.values > 0) if self.values.any() else [0]
        kept = torch.as_tensor(columns, device=self.theta.device)
        return kept, self.current_scales[kept]

    def matrix(self, d: int) -> Tensor:
        kept, scales = self._kept
        return scales.new_zeros(d, len(kept)).index_copy_(0, kept, scales.diag())

    def __call__(self, U: Tensor) -> Tensor:
        kept, scales = self._kept
        return U.index_select(-1, kept) * scales


def start_sparse(U: Tensor, y: Tensor, generator: Generator, n: int, strength: float) -> Embedding:
    jitter = _random.normal(generator, U, U.shape[1]).mul(0.5).exp()
    shares = (1 + marginal_effects(U, y)).square() * jitter
    return Sparse(U.new_tensor(strength), (8 * shares / shares.sum() / strength).log1p())
