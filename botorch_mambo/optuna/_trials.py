"""A study's trials in the loop's terms."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_mambo._readers.outcomes import Outcome, read_estimate
from botorch_mambo.loop._hosted import Problem, Trial
from botorch_mambo.optuna._attributes import proposal_for
from botorch_mambo.optuna._parameters import coordinate_of, input_of, middle_value

_PEERS_OF_PRUNED = 10


def problem_of(
    space: Mapping[str, BaseDistribution], direction: StudyDirection, trials: Sequence[FrozenTrial]
) -> Problem:
    limited = {name for trial in trials if trial.state.is_finished() for name in _limited(trial)}
    return Problem(
        tuple(input_of(name, distribution) for name, distribution in space.items()),
        direction.name.lower(),
        limits=tuple((name, -math.inf, 0.0) for name in sorted(limited)),
    )


def _limited(trial: FrozenTrial) -> dict[str, float]:
    return {f"constraint {name}": value for name, value in trial.constraints.items()}


class TrialReader:
    """Remembers finished trials, which Optuna does not let change."""

    def __init__(self, space: Mapping[str, BaseDistribution], direction: StudyDirection) -> None:
        self.space = dict(space)
        self._worst = min if direction == StudyDirection.MAXIMIZE else max
        self._finished: dict[int, Trial | None] = {}

    def read(self, trials: Sequence[FrozenTrial]) -> dict[str, Trial]:
        found = {}
        for frozen in trials:
            if frozen.number in self._finished:
                trial = self._finished[frozen.number]
            else:
                x = self._point_of(frozen)
                trial = None if x is None else Trial(x, self._outcome_of(frozen, trials))
            if frozen.state.is_finished():
                self._finished[frozen.number] = trial
            if trial is not None:
                found[str(frozen.number)] = trial
        return found

    def _point_of(self, trial: FrozenTrial) -> np.ndarray | None:
        """A parameter that was not asked for is where the search put it, or else in the middle."""
        proposal, x = proposal_for(trial), []
        if not proposal and not self.space.keys() & trial.params.keys():
            return None
        for name, distribution in self.space.items():
            if name in trial.params:
                value = trial.params[name]
            elif name in proposal:
                value = distribution.to_external_repr(proposal[name])
            elif proposal or trial.state.is_finished():
                value = middle_value(distribution)
            else:
                return None
            x.append(coordinate_of(value, distribution))
        return np.array(x, dtype=float) if np.isfinite(x).all() else None

    def _outcome_of(self, trial: FrozenTrial, trials: Sequence[FrozenTrial]) -> Outcome | None:
        if not trial.state.is_finished():
            return None
        if trial.state == TrialState.FAIL:
            return Outcome()
        value = self._stand_in(trial, trials) if trial.state == TrialState.PRUNED else trial.value
        metrics = {name: read_estimate(name, each) for name, each in _limited(trial).items()}
        return Outcome(*read_estimate("value", value), metrics)

    def _stand_in(self, pruned: Any, trials: Sequence[Any]) -> float:
        """A pruned trial's last value is not a final one. All that is known is that it lagged."""
        earlier = [
            trial.value
            for trial in trials
            if trial.state == TrialState.COMPLETE
            and trial.datetime_complete <= pruned.datetime_complete
            and math.isfinite(trial.value)
        ]
        return self._worst(earlier[-_PEERS_OF_PRUNED:], default=math.nan)
