"""The embedding for functions of a few of the inputs."""

import math
from functools import cached_property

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

    name = "sparse"

    def scales(self, theta: Tensor) -> Tensor:
        return (self.fixed * theta.expm1() + _DROPPED).sqrt()

    def penalty(self, theta: Tensor) -> Tensor:
        # The second term stops an idle input from soaking up noise with a tiny lengthscale.
        return (theta + 0.5 * ((1 + self.fixed * theta.expm1()).sqrt() - 1)).sum()

    def bounds(self) -> tuple[float, float]:
        return 0.0, math.log(1e4 / float(self.fixed))

    def complexity(self) -> float:
        return float((self._scales.square() / 0.003).log1p().sum())

    @cached_property
    @outside_inference_mode()
    def _kept(self) -> tuple[Tensor, Tensor]:
        kept = (self.theta > 0).nonzero()[:, 0]
        if not len(kept):
            kept = self.theta.argmax()[None]
        return kept, self._scales[kept]

    def __call__(self, U: Tensor) -> Tensor:
        kept, scales = self._kept
        return U.index_select(-1, kept) * scales


def start_sparse(U: Tensor, y: Tensor, generator: Generator, n: int, strength: float) -> Embedding:
    jitter = _random.normal(generator, U, U.shape[1]).mul(0.5).exp()
    shares = (1 + marginal_effects(U, y)).square() * jitter
    return Sparse(U.new_tensor(strength), (8 * shares / shares.sum() / strength).log1p())
