"""A study's constraints, as values that a model can learn."""

import math
from collections.abc import Sequence

import numpy as np
from optuna.trial import FrozenTrial

from botorch_mambo.acquisition._outliers import LARGEST

_RECENT = 10


def constraints_of(trial: FrozenTrial) -> dict[str, float]:
    """A value too large to model, such as `sys.float_info.max`, counts as infinite."""
    return {
        name: math.copysign(math.inf, value) if abs(value) > LARGEST else float(value)
        for name, value in trial.constraints.items()
    }


def kinds_among(values: Sequence[float]) -> set[tuple[bool, bool, bool]]:
    """Which of positive, negative, zero and infinite values occur."""
    return {(value > 0, value < 0, math.isinf(value)) for value in values}


class Constraint:
    """Reads one constraint's values, in the order in which the trials ended.

    Optuna counts zero and no value as met. A model of such values would see every feasible trial
    exactly on the limit. So each is replaced by a negative value of the size of recent violations.
    Infinite values are replaced by finite ones of the same sign.

    Args:
        values: All its values so far. The first of each sign sets the scale for earlier trials.
    """

    def __init__(self, values: Sequence[float]) -> None:
        self._first_broken = [value for value in values if 0 < value < math.inf][:1]
        self._first_met = [-value for value in values if -math.inf < value < 0][:1]
        self._broken: list[float] = []
        self._met: list[float] = []
        self._stand_ins: dict[tuple[bytes, float], float] = {}
        # If it is also set where it is met, then a trial from before it was first set is unknown.
        self._is_in_use = not any(value <= 0 for value in values)

    def read(self, value: float | None, x: np.ndarray) -> float:
        self._is_in_use |= value is not None
        if not self._is_in_use:
            return math.nan
        if value and not math.isinf(value):
            (self._broken if value > 0 else self._met).append(abs(value))
            return value
        # A repeated point keeps its stand-in, since a different one would look like noise.
        return self._stand_ins.setdefault((x.tobytes(), value or 0), self._stand_in(value or 0))

    def _stand_in(self, value: float) -> float:
        broken = self._broken[-_RECENT:] or self._first_broken
        met = self._met[-_RECENT:] or self._first_met
        alike, opposite = (broken, met) if value > 0 else (met, broken)
        if not alike:
            size = float(np.median(opposite or 1.0))
        else:  # Infinity lies beyond the other values, and zero lies nearer to the limit.
            size = 2 * max(alike) if value else min(alike + opposite) / 2
        return size if value > 0 else -size
