"""Maps from U to Z, each with the parameters it learns and the penalty on them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

# Sparse scales below this are exact zeros; it keeps the root of a zero differentiable.
_DROPPED = 1e-12


@dataclass(frozen=True)
class Projection:
    """`Z = features(U) * scales(theta)`, where only the vector `theta` is learned."""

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
        """A rough price, in nats, for having fitted `theta`; comparable between projections."""
        return 2 * float(self.penalty(self.theta))

    def sensitivity(self, d: int) -> Tensor:
        """The squared inverse lengthscale along each input."""
        return self._scales.square()

    def with_theta(self, theta: Tensor) -> Self:
        return replace(self, theta=theta)

    @cached_property
    def _scales(self) -> Tensor:
        return self.scales(self.theta)

    def __call__(self, U: Tensor) -> Tensor:
        return self.features(U) * self._scales


class Dense(Projection):
    """Every input. `theta` is a common log scale, which shrinks with d, then each one's offset."""

    def scales(self, theta: Tensor) -> Tensor:
        return (0.5 * (theta[0] + theta[1:])).exp() * (6 / (len(theta) - 1)) ** 0.5

    def penalty(self, theta: Tensor) -> Tensor:
        return theta[0].square() / 8 + theta[1:].square().sum() / (2 * 1.2**2)

    @property
    def parameter_count(self) -> int:
        return len(self.theta) - 1


class Linear(Dense):
    """A given `d x k` matrix, in `fixed`, with a lengthscale for each of its columns."""

    def features(self, U: Tensor) -> Tensor:
        return U @ self.fixed

    def penalty(self, theta: Tensor) -> Tensor:
        return theta.square().sum() / 18

    def bounds(self) -> tuple[float, float]:
        # Beyond this, rounding in the distances spoils the kernel matrix.
        return -12.0, 4.0

    def sensitivity(self, d: int) -> Tensor:
        return (self.fixed * self._scales).square().sum(-1)


class Sparse(Projection):
    """Some inputs. With `ρ` a squared inverse lengthscale, `theta = log(1 + ρ / fixed) ≥ 0`.

    The penalty is linear in `theta`, so the bound at zero drops inputs exactly.
    """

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
    def _kept(self) -> tuple[Tensor, Tensor]:
        kept = (self.theta > 0).nonzero()[:, 0]
        if not len(kept):
            kept = self.theta.argmax()[None]
        return kept, self._scales[kept]

    def __call__(self, U: Tensor) -> Tensor:
        kept, scales = self._kept
        return U.index_select(-1, kept) * scales


def harmonics(U: Tensor, count: int) -> Tensor:
    """`... x d x count` centred functions of each input: a line, a parabola, then cosines."""
    U = U.unsqueeze(-1)
    frequencies = math.pi * torch.arange(3, count + 1, device=U.device, dtype=U.dtype)
    waves = (frequencies * (U + 0.5)).cos() / 6**0.5
    return torch.cat([U, 15**0.5 * (U.square() - 1 / 12), waves], -1)


class Additive(Projection):
    """Harmonics of the inputs listed in `fixed`, and each harmonic's sum over them.

    At long lengthscales the kernel on these is a sum of one-input functions, which needs far
    fewer rows than a function of all inputs. The sums catch an effect that inputs share.
    `theta` holds log scales: a common one, one per input, one per harmonic, one per sum.
    """

    @property
    def count(self) -> int:
        return (len(self.theta) - 1 - len(self.fixed)) // 2

    def _parts(self, theta: Tensor) -> tuple[Tensor, ...]:
        return theta.split([1, len(self.fixed), self.count, self.count])

    @cached_property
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

    def sensitivity(self, d: int) -> Tensor:
        each = self._scales[: -self.count].square().view(-1, self.count).sum(-1)
        return each.new_zeros(d).index_copy(0, self.fixed, each)


class LowRank(Projection):
    """A learned matrix, flattened in `theta`, with as many columns as `fixed` says."""

    @cached_property
    def rank(self) -> int:
        return int(self.fixed)

    def embed(self, features: Tensor, theta: Tensor) -> Tensor:
        return features @ theta.view(-1, self.rank)

    def penalty(self, theta: Tensor) -> Tensor:
        return theta.square().sum() * (len(theta) / self.rank / 10)

    def bounds(self) -> tuple[float, float]:
        return -100.0, 100.0

    def complexity(self) -> float:
        return float(self.penalty(self.theta)) + 1.5 * len(self.theta)

    def sensitivity(self, d: int) -> Tensor:
        return self.theta.view(d, -1).square().sum(-1)

    def __call__(self, U: Tensor) -> Tensor:
        return self.embed(U, self.theta)


# Saved states refer to these by position: only append.
PROJECTIONS = (Dense, Linear, Sparse, Additive, LowRank)
