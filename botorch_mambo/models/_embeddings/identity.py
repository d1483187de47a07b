"""No embedding, for the submodel whose kernel the user gives."""

import numpy as np
from torch import Tensor

from botorch_mambo.models._embeddings.base import Embedding


class Identity(Embedding):
    """Every input, with nothing to learn: `fixed` and `theta` are empty."""

    name = "given"

    def scales(self, theta: np.ndarray) -> np.ndarray:
        return np.ones(1)

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        return 0.0, theta

    def sensitivity(self, d: int) -> Tensor:
        return self.theta.new_ones(d)
