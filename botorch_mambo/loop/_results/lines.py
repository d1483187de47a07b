"""Moving one input away from the answer for as long as a condition holds."""

from collections.abc import Callable

import numpy as np

from botorch_mambo._space.box import Box

# From an input and points that differ only in it, of which the first is the answer, to a mask.
Condition = Callable[[int, np.ndarray], np.ndarray]

# As shares of the input's range, these offsets are dense near the answer.
_OFFSETS = np.concatenate([np.geomspace(1e-7, 0.1, 20, endpoint=False), np.linspace(0.1, 1, 19)])
_REFINEMENT = np.linspace(0, 1, 14)[1:-1]


def allowed_values(box: Box, x: np.ndarray, i: int, condition: Condition) -> np.ndarray:
    """The options of a `Choice` that meet the condition, or the two ends of an interval that does.

    The interval is connected to `x`. The answer's own value always counts as allowed.
    """

    def holds(values: np.ndarray) -> np.ndarray:
        X = np.tile(x, (1 + values.size, 1))
        X[1:, i] = values.ravel()
        return (condition(i, X)[1:] | (X[1:, i] == x[i])).reshape(values.shape)

    if box.is_choice[i]:
        options = np.arange(box.high[i] + 1)
        return options[holds(options)]
    if not box.free[i]:
        return x[[i, i]]
    shares, sides = box.shares(x), np.array([[-1], [1]])

    def values_at(offsets: np.ndarray) -> np.ndarray:
        moved = np.tile(shares, (*offsets.shape, 1))
        moved[..., i] += sides * offsets
        values = box.rounded(box.at(moved))[..., i]
        # Logarithms must not round a bound to just beside it.
        values = np.where(moved[..., i] <= 0, box.low[i], values)
        values = np.where(moved[..., i] >= 1, box.high[i], values)
        return np.where(offsets > 0, values, x[i])

    def last_and_next(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On each side, the offsets about the first failure. The first offset is known to hold."""
        passed = holds(values_at(offsets[:, 1:])).cumprod(1).sum(1, keepdims=True)
        failed = (passed + 1).clip(max=offsets.shape[1] - 1)
        return np.take_along_axis(offsets, passed, 1), np.take_along_axis(offsets, failed, 1)

    last, failed = last_and_next(np.tile(np.append(0, _OFFSETS), (2, 1)))
    if (last < failed).any():
        last, _ = last_and_next(last + np.append(0, _REFINEMENT) * (failed - last))
    return values_at(last)[:, 0]
