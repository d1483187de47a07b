"""The scale on which values are modelled."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch


def _library(values: Any) -> Any:
    return torch if torch.is_tensor(values) else np


@dataclass(frozen=True)
class Warp:
    """Linear up to `threshold` and logarithmic above, so that bad points do not set the scale.

    It takes arrays or tensors. Lower values are better.

    Attributes:
        softness: The slope has halved at this many units above the threshold.
        ceiling: Higher values are penalties, and count as this.
    """

    threshold: float
    unit: float
    softness: float = np.inf
    ceiling: float = np.inf

    def linear(self, values: Any) -> Any:
        """The first half of the warp, after which calls can still be averaged."""
        return (values.clip(max=self.ceiling) - self.threshold) / self.unit

    def bend(self, linear: Any) -> Any:
        if self.softness == np.inf:
            return linear
        bent = self.softness * _library(linear).log1p(linear.clip(min=0) / self.softness)
        return _library(linear).where(linear > 0, bent, linear)

    def __call__(self, values: Any) -> Any:
        return self.bend(self.linear(values))

    def slope(self, values: Any) -> Any:
        return 1 / (self.unit + (values - self.threshold).clip(min=0) / self.softness)

    def invert(self, warped: Any) -> Any:
        if self.softness < np.inf:
            exponent = (warped / self.softness).clip(0, 50)  # Its square must not overflow.
            straight = self.softness * _library(warped).expm1(exponent)
            warped = _library(warped).where(warped > 0, straight, warped)
        return self.threshold + self.unit * warped

    def divided_by(self, spread: float) -> "Warp":
        return replace(self, unit=self.unit * spread, softness=self.softness / spread)
