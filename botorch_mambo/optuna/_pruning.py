"""What pruned trials tell the search, and which repeats a pruner would cut."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from botorch_mambo._space.space import Space
from botorch_mambo.loop._hosted.stand_ins import HUGE, Curve, FinalValues, infinite_if_huge

_RECENT = 10
_GROWTH = 1.3  # Estimates are renewed whenever the trials, or the complete ones, grow this much.


def _has_values(trial: Any) -> bool:
    return trial.state == TrialState.COMPLETE and all(abs(each) <= HUGE for each in trial.values)


def reference_count(ended: Sequence[FrozenTrial]) -> int:
    """How many of the first trials to end serve to estimate the values of the pruned ones.

    It grows in steps, because each change means a new fit and a new value for every pruned trial.
    """
    if not any(trial.state == TrialState.PRUNED for trial in ended):
        return 0
    count = complete = complete_then = 0
    for seen, trial in enumerate(ended, 1):
        complete += _has_values(trial)
        if seen > _GROWTH * count or complete > _GROWTH * complete_then:
            count, complete_then = seen, complete
    return count


class PrunedValues:
    """The values that pruned trials would have reached.

    Args:
        reference: The trials to learn from, each with its point.
        signs: For each objective, 1 if it is minimised and -1 if it is maximised.
        make_space: Gives the space of the points, or `None` if no input is free.
    """

    def __init__(
        self,
        reference: Sequence[tuple[Any, np.ndarray]],
        signs: Sequence[int],
        make_space: Callable[[], Space | None],
    ) -> None:
        self._reference, self._signs, self._make_space = reference, signs, make_space

    def of(self, trial: FrozenTrial, x: np.ndarray) -> list[float]:
        if len(self._signs) == 1:
            return [self._signs[0] * self._final_values.of(self._curve(trial, x))]
        # Optuna takes no reports with several objectives, so use the worst recent values.
        recent = [each.values for each, _ in self._reference if _has_values(each)][-_RECENT:]
        return [
            sign * max((sign * values[i] for values in recent), default=math.nan)
            for i, sign in enumerate(self._signs)
        ]

    @cached_property
    def _final_values(self) -> FinalValues:
        curves = [
            self._curve(trial, x)
            for trial, x in self._reference
            if _has_values(trial) or trial.state == TrialState.PRUNED
        ]
        return FinalValues(curves, self._make_space(), seed=len(curves))

    def _curve(self, trial: Any, x: np.ndarray) -> Curve:
        (sign,) = self._signs
        reports = {
            step: sign * infinite_if_huge(value)
            for step, value in trial.intermediate_values.items()
        }
        return Curve(x, reports, sign * trial.value if _has_values(trial) else None)


def likely_to_be_cut(ended: Sequence[FrozenTrial], sign: int) -> set[int]:
    """The numbers of the trials whose repeat would probably be pruned.

    These are the pruned trials, and those with a worse report than one that was pruned at its step.
    """
    pruned = [trial for trial in ended if trial.state == TrialState.PRUNED]
    best_cut: dict[int, float] = {}
    for trial in pruned:
        if (step := trial.last_step) is not None:
            best_cut[step] = min(
                best_cut.get(step, math.inf), sign * trial.intermediate_values[step]
            )

    def is_worse(trial: FrozenTrial) -> bool:
        reports = trial.intermediate_values
        return any(sign * reports[step] > cut for step, cut in best_cut.items() if step in reports)

    return {trial.number for trial in [*pruned, *filter(is_worse, ended)]}
