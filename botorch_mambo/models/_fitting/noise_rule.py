"""The bounds and the prior that a user's likelihood puts on one output's nugget."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

_LEAST, _MOST = 1e-8, 2.0
_TINY = 1e-30


@dataclass(frozen=True)
class NoiseRule:
    """The bounds and the negative log prior of the user's likelihood, in the targets' units."""

    low: float = 0.0
    high: float = math.inf
    penalty: Callable[[Tensor], Tensor] | None = None

    def log_bounds(self, unit: float, least: float) -> tuple[float, float]:
        """For a nugget in units of `unit`, which should be `least` or more if the rule allows."""
        low, high = self.low / unit, max(self.high / unit, _TINY)
        low = min(max(low, least, _LEAST), high)
        return math.log(low), math.log(max(low, min(high, _MOST)))
