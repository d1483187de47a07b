"""A study's trials in the loop's terms."""

import math
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_mambo._space.space import Space
from botorch_mambo.loop._hosted import Input, Problem, Trial
from botorch_mambo.optuna._attributes import proposal_for
from botorch_mambo.optuna._outcomes import OutcomeReader, constraint_name, objective_name
from botorch_mambo.optuna._parameters import coordinate_of, input_of, middle_value
from botorch_mambo.optuna._pruning import PrunedValues, likely_to_be_cut


class TrialReader:
    """Reads a study's trials, and remembers the finished ones, which Optuna does not let change.

    A `retired` parameter is one that the objective no longer asks for. It becomes an input that is
    fixed at 0, and that is 1 in the trials that asked for it. The search then does not chase their
    values, which it may no longer be able to reach.
    """

    def __init__(
        self,
        space: Mapping[str, BaseDistribution],
        retired: Set[str],
        directions: Sequence[StudyDirection],
        device: str | None,
    ) -> None:
        self.space, self.retired, self._directions = dict(space), retired, directions
        self._signs = [-1 if each == StudyDirection.MAXIMIZE else 1 for each in directions]
        self._device, self._has_pruned = device, False
        self._start_over(OutcomeReader([]), [])

    @property
    def constraint_keys(self) -> list[str]:
        """Optuna's keys of the constraints in the trials last read."""
        return list(self._outcomes.constraints)

    @property
    def problem(self) -> Problem:
        """The problem as the trials last read show it."""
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
            limits=tuple((constraint_name(key), -math.inf, 0.0) for key in self.constraint_keys),
            objectives=tuple(objectives) if len(objectives) > 1 else (),
            stops_early=self._has_pruned,
        )

    def read(self, trials: Sequence[FrozenTrial]) -> dict[str, Trial]:
        """The trials that have a point, by their numbers."""
        ended: list[Any] = [trial for trial in trials if trial.state.is_finished()]
        ended.sort(key=lambda trial: trial.datetime_complete)
        self._has_pruned = any(trial.state == TrialState.PRUNED for trial in ended)
        if (outcomes := OutcomeReader(ended)).basis != self._outcomes.basis:
            self._start_over(outcomes, ended[: outcomes.basis[0]])
        for frozen in ended:
            if frozen.number not in self._finished:
                self._finished[frozen.number] = self._trial_of(frozen)
        for number in likely_to_be_cut(ended, self._signs[0]):
            if (trial := self._finished[number]) is not None and not trial.barred:
                self._finished[number] = trial._replace(barred=True)
        found = {
            str(t.number): self._finished[t.number] if t.state.is_finished() else self._trial_of(t)
            for t in trials
        }
        return {key: trial for key, trial in found.items() if trial is not None}

    def _start_over(self, outcomes: OutcomeReader, reference: Sequence[FrozenTrial]) -> None:
        points = [(trial, self._point_of(trial, proposal_for(trial))) for trial in reference]
        placed = [(trial, x) for trial, x in points if x is not None]
        self._outcomes, self._pruned = outcomes, PrunedValues(placed, self._signs, self._make_space)
        self._finished: dict[int, Trial | None] = {}

    def _make_space(self) -> Space | None:
        return self.problem.space(self._device) if self.problem.has_free_input else None

    def _trial_of(self, trial: FrozenTrial) -> Trial | None:
        proposal = proposal_for(trial)
        if (x := self._point_of(trial, proposal)) is None:
            return None
        outcome = self._outcomes.read(trial, x, self._pruned) if trial.state.is_finished() else None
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
