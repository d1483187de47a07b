"""No embedding, for the submodel whose kernel the user gives."""

from torch import Tensor

from botorch_mambo.models._embeddings.base import Embedding


class Identity(Embedding):
    """Every input, with nothing to learn: `fixed` and `theta` are empty."""

    name = "given"

    def scales(self, theta: Tensor) -> Tensor:
        return theta.new_ones(())

    def penalty(self, theta: Tensor) -> Tensor:
        return theta.sum()

    def sensitivity(self, d: int) -> Tensor:
        return self.theta.new_ones(d)
