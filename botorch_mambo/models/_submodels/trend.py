"""A quadratic trend, which carries the shape of a bowl or a valley beyond the rows.

It adds four groups of basis functions, each with a learned variance. With `a = √12 U`, which has
unit variance for uniform inputs, they are the slopes `aᵢ`, one curvature for all inputs
`Σ (aᵢ² - 1)`, one for each input `aᵢ² - 1`, and the products `aᵢ aⱼ`. Half a range beyond the
rows the trend levels off, so that the mean and the variance stay bounded.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo.models._embeddings.base import normal_penalty

TREND_GROUPS = 4
# These are heuristic: the prior medians of the groups' variances, and the deviation of their logs.
MEDIANS, _PRIOR_SD = (0.2, 0.1, 0.05, 0.05), 2.5
_MOST_MULTIPLIED = 24  # More inputs have more products than a few hundred rows can identify.
_UNIT, _REACH = math.sqrt(12), 1.0


def _groups_without_products(U: Tensor) -> list[Tensor]:
    d, a = U.shape[-1], U.clamp(-_REACH, _REACH) * (_UNIT / math.sqrt(U.shape[-1]))
    curvatures = a.square() * math.sqrt(d) - 1 / math.sqrt(d)
    return [a, curvatures.sum(-1, keepdim=True), curvatures]


def trend_features(U: Tensor) -> Tensor:
    """The groups side by side, each scaled to a total variance of about one."""
    groups = _groups_without_products(U)
    if U.shape[-1] <= _MOST_MULTIPLIED:
        groups.append((groups[0].unsqueeze(-1) * groups[0].unsqueeze(-2)).flatten(-2))
    return torch.cat(groups, -1)


def trend_kernels(U: Tensor) -> Tensor:
    """For each group, the inner products of its features among the rows of `U`."""
    slopes, *curvatures = (each @ each.mT for each in _groups_without_products(U))
    products = slopes.square() if U.shape[-1] <= _MOST_MULTIPLIED else torch.zeros_like(slopes)
    return torch.stack([slopes, *curvatures, products])


def group_sizes(d: int) -> list[int]:
    return [d, 1, d, d * d if d <= _MOST_MULTIPLIED else 0]


def pull_back_trend(U: Tensor, by_features: Tensor) -> Tensor:
    """From derivatives in `trend_features(U)` to those in `U`."""
    d, unit = U.shape[-1], _UNIT / math.sqrt(U.shape[-1])
    is_inside, U = U.abs() <= _REACH, U.clamp(-_REACH, _REACH)
    by_a, by_sum, by_curvatures, by_products = by_features.split(group_sizes(d), -1)
    by_a = torch.addcmul(by_a, by_sum + by_curvatures, U, value=2 * _UNIT)
    if d <= _MOST_MULTIPLIED:
        square = by_products.unflatten(-1, (d, d))
        by_a = by_a.add(((square + square.mT) * U.unsqueeze(-2)).sum(-1), alpha=unit)
    return (unit * by_a).where(is_inside, 0)


@dataclass(frozen=True)
class Trend:
    """`theta` holds the log of each group's variance over its prior median."""

    bounds: ClassVar[tuple[float, float]] = (-20.0, 4.0)
    precisions: ClassVar[np.ndarray] = np.full(TREND_GROUPS, _PRIOR_SD**-2)
    theta: Tensor

    @cached_property
    def host_theta(self) -> np.ndarray:
        return self.theta.detach().cpu().double().numpy()

    def with_theta(self, theta: np.ndarray) -> "Trend":
        return Trend(self.theta.new_tensor(theta))

    def penalty(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log prior, and its gradient."""
        return normal_penalty(theta, self.precisions)

    @cached_property
    @outside_inference_mode()
    def _deviations(self) -> Tensor:
        return (self.theta.exp() * self.theta.new_tensor(MEDIANS)).sqrt()

    def scales(self, d: int) -> Tensor:
        """The prior deviation of the coefficient of each of the features."""
        pairs = zip(self._deviations.unbind(), group_sizes(d), strict=True)
        return torch.cat([deviation.expand(size) for deviation, size in pairs])

    def __call__(self, U: Tensor) -> Tensor:
        return trend_features(U) * self.scales(U.shape[-1])
