"""What finished trials tell the search, with stand-ins where their own numbers would mislead."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_mambo._readers.outcomes import Outcome, read_estimate
from botorch_mambo.loop._hosted.stand_ins import final_value

_RECENT = 10
_LEAST_PEERS, _MOST_PEERS = 3, 200


def objective_name(position: int) -> str:
    return f"objective {position}"


def constraints_of(trial: FrozenTrial) -> dict[str, float]:
    return {f"constraint {name}": float(value) for name, value in trial.constraints.items()}


class Constraint:
    """Reads one constraint's values, in the order in which the trials ended.

    Optuna counts zero and no value as met. A model of such values would see every feasible trial on
    the very limit, so each is put as far inside as others have lately been outside. Infinite
    values are mirrored likewise.

    Args:
        values: All that are known, of which the first of each sign serves until its turn.
    """

    def __init__(self, values: Sequence[float]) -> None:
        self._first_broken = [value for value in values if 0 < value < math.inf][:1]
        self._first_met = [-value for value in values if -math.inf < value < 0][:1]
        self._broken: list[float] = []
        self._met: list[float] = []
        self._stand_ins: dict[tuple[bytes, float], float] = {}
        # If it is given even where it is met, trials from before it was set say nothing of it.
        self._is_in_use = not any(value <= 0 for value in values)

    def read(self, value: float | None, x: np.ndarray) -> float:
        self._is_in_use |= value is not None
        if not self._is_in_use:
            return math.nan
        if value and not math.isinf(value):
            (self._broken if value > 0 else self._met).append(abs(value))
            return value
        # A repeat that got another stand-in would pass for noise.
        return self._stand_ins.setdefault((x.tobytes(), value or 0), self._stand_in(value or 0))

    def _stand_in(self, value: float) -> float:
        broken = self._broken[-_RECENT:] or self._first_broken
        met = self._met[-_RECENT:] or self._first_met
        alike, opposite = (broken, met) if value > 0 else (met, broken)
        if not alike:
            size = float(np.median(opposite or 1.0))
        else:  # Infinity lies beyond the others, and zero, as for a count, nearer to the limit.
            size = 2 * max(alike) if value else min(alike + opposite) / 2
        return size if value > 0 else -size


class OutcomeReader:
    """A stand-in comes from the trials that ended earlier, so that later ones do not change it.

    The first trials have none before them, and borrow from later ones. `basis` changes with those.
    """

    def __init__(self, directions: Sequence[StudyDirection], ended: Sequence[FrozenTrial]) -> None:
        self._signs = [-1 if each == StudyDirection.MAXIMIZE else 1 for each in directions]
        self._first = [trial for trial in ended if _has_values(trial)][:_LEAST_PEERS]
        self._complete: list[Any] = []
        values: dict[str, list[float]] = {}
        for trial in ended:
            for name, value in constraints_of(trial).items():
                values.setdefault(name, []).append(value)
        kinds = {name: _kinds_among(each) for name, each in sorted(values.items())}
        self.constraints = {name: Constraint(values[name]) for name in kinds if any(values[name])}
        self.basis = len(self._first), kinds

    def read(self, trial: Any, x: np.ndarray) -> Outcome:
        """Call it once for each trial, in the order in which they ended."""
        if trial.state == TrialState.FAIL:
            return Outcome()
        is_pruned, given = trial.state == TrialState.PRUNED, constraints_of(trial)
        self._complete += [trial] * _has_values(trial)
        metrics = {
            name: (constraint.read(given.get(name), x), math.nan)
            for name, constraint in self.constraints.items()
            if name in given or not is_pruned  # It may have been stopped before it could say.
        }
        values = self._values_of_pruned(trial) if is_pruned else trial.values
        first, *others = (read_estimate("values", value) for value in values)
        return Outcome(*first, metrics | {objective_name(i): v for i, v in enumerate(others, 1)})

    def _values_of_pruned(self, pruned: FrozenTrial) -> list[float]:
        """From its last report. Without one, all that is known is that it lagged."""
        complete = max(self._complete[-_MOST_PEERS:], self._first, key=len)
        for step, reported in sorted(pruned.intermediate_values.items(), reverse=True):
            if not math.isfinite(reported):
                return [math.nan]  # It diverged.
            if peers := [
                (trial.intermediate_values[step], trial.value)
                for trial in complete
                if math.isfinite(trial.intermediate_values.get(step, math.nan))
            ]:
                return [final_value(reported, peers, self._signs[0])]
        return [
            sign * max((sign * trial.values[i] for trial in complete[-_RECENT:]), default=math.nan)
            for i, sign in enumerate(self._signs)
        ]


def _has_values(trial: Any) -> bool:
    return trial.state == TrialState.COMPLETE and all(map(math.isfinite, trial.values))


def _kinds_among(values: Sequence[float]) -> set[tuple[bool, bool, bool]]:
    return {(value > 0, value < 0, math.isinf(value)) for value in values}
