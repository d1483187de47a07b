"""The embedding for functions to which all inputs matter about equally."""

from torch import Generator, Tensor

from botorch_mambo.models._embeddings.base import Embedding


class Dense(Embedding):
    """Every input. `theta` is a common log scale, which shrinks with d, then each one's offset."""

    name = "dense"

    def scales(self, theta: Tensor) -> Tensor:
        return (0.5 * (theta[0] + theta[1:])).exp() * (6 / (len(theta) - 1)) ** 0.5

    def penalty(self, theta: Tensor) -> Tensor:
        return theta[0].square() / 8 + theta[1:].square().sum() / (2 * 1.2**2)

    @property
    def parameter_count(self) -> int:
        return len(self.theta) - 1


def start_dense(U: Tensor, y: Tensor, generator: Generator, n: int) -> Embedding:
    return Dense(U.new_zeros(0), U.new_zeros(U.shape[1] + 1))
