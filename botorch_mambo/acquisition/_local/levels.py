"""The scale on which a neighbourhood's values are modelled."""

from dataclasses import dataclass

import numpy as np

from botorch_mambo.acquisition._evidence import Output

_SOFTNESS = 2.5
_TOP = 20


@dataclass(frozen=True)
class Levels:
    """Linear up to `knee`, logarithmic beyond it, and flat from `top` on, where penalties lie.

    The knee lies beyond any value that noise has been seen to give at a good point. So rare
    losses keep their full size, and only points that really are bad are compressed.
    """

    knee: float
    unit: float
    softness: float = np.inf
    top: float = np.inf

    @classmethod
    def linear(cls, values: np.ndarray) -> "Levels":
        values = values[~np.isnan(values)]
        if not len(values):
            return cls(0.0, 1.0)
        return cls(float(np.median(values)), float(values.std()) or abs(values[0]) or 1.0)

    @classmethod
    def of(cls, output: Output, rows: np.ndarray, recent: np.ndarray) -> "Levels":
        values = output.means[rows]
        least = values[~np.isnan(values)].min(initial=np.inf)
        heights = output.means[recent] - least
        heights = heights[heights > 0]
        if not len(heights):
            return cls.linear(values)
        low, lower, median = np.quantile(heights, [0.15, 0.3, 0.5], method="lower")
        # Values over many orders of magnitude bring the knee down among the lowest.
        height = min(median, 10 * low, 3 * lower)
        good = output.lowest <= least + median
        reach = float((output.highest - output.lowest)[good].max())
        softness = _SOFTNESS * height + reach
        typical = height + softness * np.log1p((median - height) / softness)
        unit = 0.65 * typical + 0.1 * reach
        return cls(least + height + reach, unit, softness, (_TOP * typical + reach) / unit)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        excess = values - self.knee
        if self.softness < np.inf:
            bent = self.softness * np.log1p(np.abs(excess) / self.softness)
            excess = np.where(excess > 0, bent, excess)
        return np.minimum(excess / self.unit, self.top)

    def slope(self, values: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.maximum(values - self.knee, 0) / self.softness) / self.unit

    def invert(self, levels: np.ndarray) -> np.ndarray:
        excess = np.minimum(levels, self.top) * self.unit
        if self.softness < np.inf:
            straight = self.softness * np.expm1(np.clip(excess / self.softness, 0, 300))
            excess = np.where(excess > 0, straight, excess)
        return self.knee + excess
