"""The embedding for functions on which the inputs act one by one."""

from functools import cached_property

import torch
from torch import Generator, Tensor

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo.models._embeddings.base import Embedding
from botorch_mambo.models._embeddings.screening import harmonics, marginal_effects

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

    def _parts(self, theta: Tensor) -> tuple[Tensor, ...]:
        return theta.split([1, len(self.fixed), self.count, self.count])

    @cached_property
    @outside_inference_mode()
    def _decay(self) -> Tensor:
        order = torch.arange(self.count, device=self.theta.device, dtype=self.theta.dtype)
        return order.clamp_min(1) ** -2

    def features(self, U: Tensor) -> Tensor:
        each = harmonics(U.index_select(-1, self.fixed), self.count)
        return torch.cat([each.flatten(-2), each.sum(-2)], -1)

    def scales(self, theta: Tensor) -> Tensor:
        common, inputs, spectrum, sums = self._parts(theta)
        prior = self._decay * (0.5 / len(self.fixed))
        each = (common + inputs[:, None] + spectrum).exp() * prior
        return torch.cat([each.flatten(), sums.exp() * prior]).sqrt()

    def penalty(self, theta: Tensor) -> Tensor:
        common, inputs, spectrum, sums = self._parts(theta)
        shared = torch.cat([common, spectrum, sums])
        return shared.square().sum() / 8 + inputs.square().sum() / (2 * 1.2**2)

    def is_outgrown(self, n: int, d: int) -> bool:
        return self.count != _harmonic_count(n)

    def sensitivity(self, d: int) -> Tensor:
        each = self._scales[: -self.count].square().view(-1, self.count).sum(-1)
        return each.new_zeros(d).index_copy(0, self.fixed, each)


def _harmonic_count(n: int) -> int:
    return 4 if n < 600 else 16


def start_additive(U: Tensor, y: Tensor, generator: Generator, n: int) -> Embedding:
    inputs = marginal_effects(U, y).argsort(descending=True)[:_MAX_INPUTS].sort().values
    return Additive(inputs, U.new_zeros(1 + len(inputs) + 2 * _harmonic_count(n)))
