"""What finished trials tell the search, with stand-ins where their own numbers would mislead."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from botorch_mambo._readers.outcomes import Outcome, read_estimate
from botorch_mambo.loop._hosted.stand_ins import infinite_if_huge
from botorch_mambo.optuna._constraints import Constraint, constraints_of, kinds_among
from botorch_mambo.optuna._pruning import PrunedValues, reference_count


def objective_name(position: int) -> str:
    return f"objective {position}"


def constraint_name(key: str) -> str:
    return f"constraint {key}"


class OutcomeReader:
    """Turns the `ended` trials, and those that end after them, into outcomes.

    A stand-in depends only on the trials, so every process finds the same one.

    Attributes:
        constraints: Those that some trial has set to another value than zero, by Optuna's keys.
        basis: What the stand-ins rest on. Once it changes, all trials must be read again.
    """

    def __init__(self, ended: Sequence[FrozenTrial]) -> None:
        values: dict[str, list[float]] = {}
        for trial in ended:
            for key, value in constraints_of(trial).items():
                values.setdefault(key, []).append(value)
        kinds = {key: kinds_among(each) for key, each in sorted(values.items())}
        self.constraints = {key: Constraint(values[key]) for key in kinds if any(values[key])}
        self.basis = reference_count(ended), kinds

    def read(self, trial: Any, x: np.ndarray, pruned: PrunedValues) -> Outcome:
        """Call it once for each trial, in the order in which they ended."""
        if trial.state == TrialState.FAIL:
            return Outcome()
        is_pruned, given = trial.state == TrialState.PRUNED, constraints_of(trial)
        metrics = {
            constraint_name(key): (constraint.read(given.get(key), x), math.nan)
            for key, constraint in self.constraints.items()
            if key in given or not is_pruned  # A trial may be pruned before it sets a constraint.
        }
        values = pruned.of(trial, x) if is_pruned else map(infinite_if_huge, trial.values)
        first, *others = (read_estimate("values", value) for value in values)
        return Outcome(*first, metrics | {objective_name(i): v for i, v in enumerate(others, 1)})
