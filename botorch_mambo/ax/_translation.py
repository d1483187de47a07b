"""An Ax experiment in the loop's terms."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, DerivedParameter, FixedParameter, RangeParameter
from ax.core.trial_status import TrialStatus

from botorch_mambo.loop._hosted import Input, Problem, Trial
from botorch_mambo.loop._outcomes import Outcome, read_estimate

Weights = Sequence[tuple[str, float]]
Estimates = Mapping[str, tuple[float, float]]


class InexpressibleError(Exception):
    """The loop cannot take this experiment."""


class Translation:
    """A choice is known by the position of its value. Fixed and derived parameters are left out."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, space = experiment, experiment.search_space
        config: Any = experiment.optimization_config
        if config is None or config.is_moo_problem or space.is_hierarchical:
            raise InexpressibleError
        self._parameters: list[Any] = list(space.parameters.values())
        self._free = [
            p for p in self._parameters if not isinstance(p, FixedParameter | DerivedParameter)
        ]
        self._objective = config.objective.metric_weights  # Ax's weights make it a maximum.
        self._limited: dict[str, Weights] = {}
        self.problem = Problem(
            tuple(map(_input_of, self._free)),
            "maximize",
            tuple(map(self._linear_row, space.parameter_constraints)),
            self._limits(config.outcome_constraints),
        )
        if not self._free:
            raise InexpressibleError
        if all(weight < 0 for _, weight in self._objective):
            self._objective = [(metric, -weight) for metric, weight in self._objective]
            self.problem = self.problem._replace(direction="minimize")

    def _linear_row(self, constraint: Any) -> tuple[tuple[float, ...], float, float]:
        row, bound = [], float(constraint.bound)
        for parameter in self._free:
            weight = float(constraint.constraint_dict.get(parameter.name, 0))
            if weight and isinstance(parameter, ChoiceParameter):
                values = np.array(parameter.values, dtype=float)
                step = float(values[1] - values[0])
                if not np.allclose(np.diff(values), step, rtol=1e-9, atol=0):
                    raise InexpressibleError
                weight, bound = weight * step, bound - weight * float(values[0])
            row.append(weight)
        return tuple(row), bound if constraint.is_equality else -np.inf, bound

    def _limits(self, constraints: Sequence[Any]) -> tuple[tuple[str, float, float], ...]:
        ends: dict[str, tuple[float, float]] = {}
        for constraint in constraints:
            name, bound = repr(sorted(constraint.metric_weights)), float(constraint.bound)
            self._limited[name] = constraint.metric_weights
            low, high = ends.get(name, (-np.inf, np.inf))
            is_floor = constraint.op.name == "GEQ"
            ends[name] = (max(low, bound), high) if is_floor else (low, min(high, bound))
            if constraint.relative or ends[name][0] >= ends[name][1]:
                raise InexpressibleError
        return tuple((name, *pair) for name, pair in sorted(ends.items()))

    def parameters_at(self, x: np.ndarray) -> dict[str, Any]:
        values = {p.name: p.value for p in self._parameters if isinstance(p, FixedParameter)}
        for p, value in zip(self._free, x.tolist(), strict=True):
            values[p.name] = (
                p.values[int(value)] if isinstance(p, ChoiceParameter) else p.cast(value)
            )
        return {
            p.name: p.compute(values) if isinstance(p, DerivedParameter) else values[p.name]
            for p in self._parameters
        }

    def _point_of(self, given: Mapping[str, Any]) -> np.ndarray | None:
        """A value beyond its range has a place; one that is not offered, or missing, has none."""
        x: list[float] = []
        for p in self._parameters:
            value = given.get(p.name)
            value = p.backfill_value if value is None else value
            if isinstance(p, RangeParameter):
                if not isinstance(value, Real) or (p.log_scale and value <= 0):
                    return None
                x.append(float(value))
            elif isinstance(p, ChoiceParameter):
                if value not in p.values:
                    return None
                x.append(p.values.index(value))
            elif isinstance(p, FixedParameter) and value not in (None, p.value):
                return None
        point = np.array(x, dtype=float)
        return point if np.isfinite(point).all() else None

    def trials(self, data: Data | None) -> dict[str, Trial]:
        """One for each arm of each trial, with the values of its last progression."""
        frame = (self._experiment.lookup_data() if data is None else data).df
        columns = ("trial_index", "arm_name", "metric_signature", "mean", "sem")
        estimates: dict[tuple[int, str], dict[str, tuple[float, float]]] = {}
        for index, arm, metric, mean, sem in zip(
            *(frame[c].tolist() for c in columns), strict=True
        ):
            estimates.setdefault((index, arm), {})[metric] = mean, sem
        trials = {}
        for index, trial in sorted(self._experiment.trials.items()):
            abandoned = {arm.name for arm in trial.abandoned_arms}
            for arm in trial.arms:
                status = TrialStatus.ABANDONED if arm.name in abandoned else trial.status
                if not status.is_stale and (x := self._point_of(arm.parameters)) is not None:
                    outcome = self._outcome(status, estimates.get((index, arm.name), {}))
                    trials[f"{index} ({arm.name})"] = Trial(x, outcome)
        return trials

    def _outcome(self, status: TrialStatus, estimates: Estimates) -> Outcome | None:
        if status.is_failed or status.is_abandoned:
            return Outcome()
        objective = _weighted_sum(self._objective, estimates)
        if not status.is_terminal or (objective is None and status.is_completed):
            return None  # As for Ax, the data of a completed trial may still come.
        sums = {name: _weighted_sum(weights, estimates) for name, weights in self._limited.items()}
        metrics = {name: estimate for name, estimate in sums.items() if estimate is not None}
        return Outcome() if objective is None else Outcome(*objective, metrics)


def _input_of(parameter: Any) -> Input:
    if parameter.is_fidelity:
        raise InexpressibleError
    if isinstance(parameter, ChoiceParameter) and not parameter.is_task:
        ordered, last = bool(parameter.is_ordered), len(parameter.values) - 1
        return Input(parameter.name, 0, last, integer=ordered, unordered=not ordered)
    if isinstance(parameter, RangeParameter) and not parameter.logit_scale:
        whole = parameter.python_type is int
        if whole or parameter.digits is None:
            low, high = float(parameter.lower), float(parameter.upper)
            return Input(parameter.name, low, high, whole, bool(parameter.log_scale))
    raise InexpressibleError


def _weighted_sum(weights: Weights, estimates: Estimates) -> tuple[float, float] | None:
    if not all(metric in estimates for metric, _ in weights):
        return None
    mean = sum(weight * estimates[metric][0] for metric, weight in weights)
    variance = sum((weight * estimates[metric][1]) ** 2 for metric, weight in weights)
    return read_estimate("raw_data", (float(mean), float(variance) ** 0.5))
