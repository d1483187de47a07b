"""The embedding for few rows, when it is not yet known how many of the inputs matter."""

import numpy as np
from torch import Generator, Tensor

from botorch_mambo.models._embeddings.base import normal_penalty
from botorch_mambo.models._embeddings.dense import Dense

# That of BoTorch's log-normal prior on lengthscales, for the logarithm of their inverse square.
_SPREAD = 2 * 3**0.5


class Uneven(Dense):
    """Every input, under a prior so wide that a few can stand out and none is ruled out."""

    name = "uneven"

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        return normal_penalty(theta, np.repeat([2.0**-2, _SPREAD**-2], [1, len(theta) - 1]))


def start_uneven(U: Tensor, y: Tensor, generator: Generator, n: int) -> Uneven:
    return Uneven(U.new_zeros(0), U.new_zeros(U.shape[1] + 1))
