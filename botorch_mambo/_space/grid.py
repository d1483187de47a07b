"""The values of inputs that have a `step`."""

from decimal import Decimal

import numpy as np

_EXACT_BELOW = 2.0**50  # Whole numbers of this size are exact floats, with bits to spare.
_MOST_DECIMALS = 22  # Higher powers of ten are not exact.


class Grid:
    """`low + k * step` for each input, as a person would type it: 0.3, not 0.30000000000000004."""

    def __init__(
        self, low: np.ndarray, high: np.ndarray, step: np.ndarray, precision: type
    ) -> None:
        # The shortest decimals that round to the ends are what was meant, in float32 too.
        self._origin, top = (np.array([float(str(precision(v))) for v in e]) for e in (low, high))
        self._step = step
        places = np.maximum(_decimal_places(self._origin), _decimal_places(step))
        self._scale = 10.0 ** places.clip(0, _MOST_DECIMALS)
        largest = np.maximum(np.abs(low), np.abs(high))
        self._is_decimal = (places <= _MOST_DECIMALS) & (largest < _EXACT_BELOW / self._scale)
        slack = 4 * np.finfo(precision).eps * largest / step
        self.last = np.floor((top - self._origin) / step + slack.clip(1e-9, 0.5))

    def at(self, k: np.ndarray) -> np.ndarray:
        values = self._origin + k * self._step
        scale = np.where(self._is_decimal, self._scale, 0)
        return np.where(self._is_decimal, np.rint(values * scale) / self._scale, values)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return self.at(np.rint((values - self._origin) / self._step))


def _decimal_places(values: np.ndarray) -> np.ndarray:
    return np.array([-int(Decimal(repr(value)).as_tuple().exponent) for value in values.tolist()])
