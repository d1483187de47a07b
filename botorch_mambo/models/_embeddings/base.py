"""What all embeddings share: a map from U to Z, the parameters it learns, and their prior."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

from torch import Tensor

from botorch_mambo._autograd import outside_inference_mode


@dataclass(frozen=True)
class Embedding:
    """`Z = features(U) * scales(theta)`, where only the vector `theta` is learned."""

    name: ClassVar[str]
    fixed: Tensor
    theta: Tensor

    def features(self, U: Tensor) -> Tensor:
        return U

    def scales(self, theta: Tensor) -> Tensor:
        raise NotImplementedError

    def embed(self, features: Tensor, theta: Tensor) -> Tensor:
        return features * self.scales(theta)

    def penalty(self, theta: Tensor) -> Tensor:
        """The negative log prior."""
        raise NotImplementedError

    def bounds(self) -> tuple[float, float]:
        return -12.0, 12.0

    @property
    def parameter_count(self) -> int:
        return int(self.theta.count_nonzero())

    def complexity(self) -> float:
        """A rough price, in nats, for having fitted `theta`; comparable between embeddings."""
        return 2 * float(self.penalty(self.theta))

    def sensitivity(self, d: int) -> Tensor:
        """The squared inverse lengthscale along each input."""
        return self._scales.square()

    def is_outgrown(self, n: int, d: int) -> bool:
        """Whether `n` rows call for an embedding of another size."""
        return False

    def with_theta(self, theta: Tensor) -> Self:
        return replace(self, theta=theta)

    @cached_property
    @outside_inference_mode()
    def _scales(self) -> Tensor:
        return self.scales(self.theta)

    def __call__(self, U: Tensor) -> Tensor:
        return self.features(U) * self._scales
