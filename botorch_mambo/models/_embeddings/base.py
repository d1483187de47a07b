"""What all embeddings share: a map from U to Z, the parameters it learns, and their prior."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from botorch_mambo._autograd import outside_inference_mode


@dataclass(frozen=True)
class Embedding:
    """`Z = features(U) * scales(theta)`, where only the vector `theta` is learned.

    What depends on `theta` alone is small, and is worked out in NumPy, where the optimiser is.
    """

    name: ClassVar[str]
    is_projection: ClassVar[bool] = False  # Whether `matrix` gives it, and not scaled features.
    fixed: Tensor
    theta: Tensor

    def features(self, U: Tensor) -> Tensor:
        return U

    def pull_back(self, U: Tensor, by_features: Tensor) -> Tensor:
        """From derivatives in the features to those in `U`, unless this is a projection."""
        return by_features

    def matrix(self, d: int) -> Tensor:
        """Of a projection, the `d x k` matrix that `U` is multiplied by."""
        raise NotImplementedError

    def form(self, d: int) -> Hashable:
        """Equal for embeddings that differ only in their matrices, or only in their scales."""
        return self.is_projection

    def scales(self, theta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def embed(self, features: Tensor, scales: Tensor) -> Tensor:
        return features * scales

    def slopes(self, features: Tensor, by_Z: Tensor) -> Tensor:
        """From a loss's derivative in `b x n x k` embedded points to that in the scales."""
        return (features * by_Z).sum((0, 1))

    def by_theta(self, theta: np.ndarray, scales: np.ndarray, by_scales: np.ndarray) -> np.ndarray:
        """From a loss's derivative in the scales to that in `theta`."""
        raise NotImplementedError

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log prior, and its gradient."""
        raise NotImplementedError

    def bounds(self) -> tuple[float, float]:
        return -12.0, 12.0

    @property
    def parameter_count(self) -> int:
        return int(np.count_nonzero(self.values))

    def complexity(self) -> float:
        """A rough Occam factor, in nats, for fitting `theta`; comparable between embeddings."""
        return 2 * self.penalty(self.values)[0]

    def sensitivity(self, d: int) -> Tensor:
        """The squared inverse lengthscale along each input."""
        return self.current_scales.square()

    def is_outgrown(self, n: int, d: int) -> bool:
        """Whether `n` rows call for an embedding of another size."""
        return False

    def with_theta(self, theta: np.ndarray) -> Self:
        """What the host knows goes along, so that no device is asked for it again."""
        rounded = torch.tensor(theta, dtype=self.theta.dtype, device="cpu")
        new = replace(self, theta=rounded.to(self.theta.device))
        known = {key: vars(self)[key] for key in vars(self).keys() & {"number"}}
        vars(new).update(known, values=rounded.double().numpy())
        return new

    @cached_property
    def number(self) -> float:
        """`fixed` on the host, in the families where it is a single number."""
        return float(self.fixed)

    @cached_property
    def values(self) -> np.ndarray:
        """`theta`, on the host."""
        return self.theta.detach().cpu().double().numpy()

    @cached_property
    @outside_inference_mode()
    def current_scales(self) -> Tensor:
        return self.theta.new_tensor(self.scales(self.values))

    def __call__(self, U: Tensor) -> Tensor:
        return self.embed(self.features(U), self.current_scales)


def normal_penalty(theta: np.ndarray, precision: np.ndarray | float) -> tuple[float, np.ndarray]:
    gradient = precision * theta
    return float(gradient @ theta) / 2, gradient
