"""A study's trials in the loop's terms."""

import math
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial

from botorch_mambo.loop._hosted import Input, Problem, Trial
from botorch_mambo.optuna._attributes import proposal_for
from botorch_mambo.optuna._outcomes import OutcomeReader, objective_name
from botorch_mambo.optuna._parameters import coordinate_of, input_of, middle_value


class TrialReader:
    """Remembers finished trials, which Optuna does not let change.

    A `retired` parameter is an input pinned at 0, and at 1 in the trials that asked for it. What
    they found may be out of reach, with whatever value the objective now gives it.
    """

    def __init__(
        self,
        space: Mapping[str, BaseDistribution],
        retired: Set[str],
        directions: Sequence[StudyDirection],
    ) -> None:
        self.space, self.retired, self._directions = dict(space), retired, directions
        self._outcomes = OutcomeReader(directions, [])
        self._finished: dict[int, Trial | None] = {}

    @property
    def problem(self) -> Problem:
        """With the constraints of the trials last read."""
        directions = [direction.name.lower() for direction in self._directions]
        objectives = [(objective_name(i), each, None) for i, each in enumerate(directions)]
        return Problem(
            tuple(
                Input(name, 0, 0, pinned=True)
                if name in self.retired
                else input_of(name, distribution)
                for name, distribution in self.space.items()
            ),
            directions[0],
            limits=tuple((name, -math.inf, 0.0) for name in self._outcomes.constraints),
            objectives=tuple(objectives) if len(objectives) > 1 else (),
        )

    def read(self, trials: Sequence[FrozenTrial]) -> dict[str, Trial]:
        ended: list[Any] = [trial for trial in trials if trial.state.is_finished()]
        ended.sort(key=lambda trial: trial.datetime_complete)
        if (outcomes := OutcomeReader(self._directions, ended)).basis != self._outcomes.basis:
            self._outcomes, self._finished = outcomes, {}
        for frozen in ended:
            if frozen.number not in self._finished:
                self._finished[frozen.number] = self._trial_of(frozen)
        found = {
            str(t.number): self._finished[t.number] if t.state.is_finished() else self._trial_of(t)
            for t in trials
        }
        return {key: trial for key, trial in found.items() if trial is not None}

    def _trial_of(self, trial: FrozenTrial) -> Trial | None:
        proposal = proposal_for(trial)
        if (x := self._point_of(trial, proposal)) is None:
            return None
        outcome = self._outcomes.read(trial, x) if trial.state.is_finished() else None
        return Trial(x, outcome, searched=bool(proposal))

    def _point_of(self, trial: FrozenTrial, proposal: Mapping[str, float]) -> np.ndarray | None:
        """A parameter that was not asked for is where the search put it, or else in the middle."""
        if not proposal and not self.space.keys() & trial.params.keys():
            return None
        x = []
        for name, distribution in self.space.items():
            if name in self.retired:
                x.append(float(name in trial.params))
                continue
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

    def pins_of(self, given: Mapping[str, Any]) -> np.ndarray:
        """A point with NaN for the parameters that are not `given`."""
        names = given.keys() - self.retired
        return np.array(
            [
                coordinate_of(given[name], each) if name in names else np.nan
                for name, each in self.space.items()
            ]
        )
