"""An Ax experiment in the loop's terms."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, DerivedParameter, FixedParameter, RangeParameter
from ax.core.trial_status import TrialStatus

from botorch_mambo._readers.options import position_of
from botorch_mambo._readers.outcomes import Outcome, read_estimate
from botorch_mambo._space.choice import Choice
from botorch_mambo.loop._hosted import Input, Problem, Trial

Weights = Sequence[tuple[str, float]]
Estimates = Mapping[str, tuple[float, float]]


class InexpressibleError(Exception):
    """The loop cannot take this experiment."""


class Translation:
    """A choice is known by the position of its value. Derived parameters are left out."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, space = experiment, experiment.search_space
        config: Any = experiment.optimization_config
        if config is None or config.is_moo_problem or space.is_hierarchical:
            raise InexpressibleError
        self._inputs: list[Any] = [
            p for p in space.parameters.values() if not isinstance(p, DerivedParameter)
        ]
        self._objective = config.objective.metric_weights  # Ax's weights make it a maximum.
        self._limited: dict[str, Weights] = {}
        self.problem = Problem(
            tuple(map(_input_of, self._inputs)),
            "maximize",
            tuple(map(self._linear_row, space.parameter_constraints)),
            self._limits(config.outcome_constraints),
        )
        if all(each.low == each.high for each in self.problem.inputs):
            raise InexpressibleError
        if all(weight < 0 for _, weight in self._objective):
            self._objective = [(metric, -weight) for metric, weight in self._objective]
            self.problem = self.problem._replace(direction="minimize")

    def _linear_row(self, constraint: Any) -> tuple[tuple[float, ...], float, float]:
        row, bound = [], float(constraint.bound)
        for parameter in self._inputs:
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
        values = {
            p.name: p.cast(at) if isinstance(p, RangeParameter) else _options(p)[int(at)]
            for p, at in zip(self._inputs, x.tolist(), strict=True)
        }
        return {
            name: p.compute(values) if isinstance(p, DerivedParameter) else values[name]
            for name, p in self._experiment.search_space.parameters.items()
        }

    def _point_of(self, given: Mapping[str, Any]) -> np.ndarray | None:
        x = np.array([_coordinate_of(given.get(p.name), p) for p in self._inputs])
        return x if np.isfinite(x).all() else None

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


def _options(parameter: Any) -> list[Any]:
    return [parameter.value] if isinstance(parameter, FixedParameter) else parameter.values


def _coordinate_of(value: Any, parameter: Any) -> float:
    """Where the loop has a value, which may be outside the space. NaN if it has no place."""
    value = parameter.backfill_value if value is None else value
    if isinstance(parameter, RangeParameter):
        has_place = isinstance(value, Real) and not (parameter.log_scale and value <= 0)
        return float(value) if has_place else np.nan
    if value in (options := _options(parameter)):
        return float(options.index(value))
    is_ordered = isinstance(parameter, ChoiceParameter) and parameter.is_ordered
    return np.nan if is_ordered else position_of(value, Choice(options))


def _input_of(parameter: Any) -> Input:
    name, is_range = parameter.name, isinstance(parameter, RangeParameter)
    if parameter.is_fidelity or getattr(parameter, "is_task", False):
        raise InexpressibleError
    if parameter.is_disabled:
        at = _coordinate_of(parameter.default_value, parameter)
        return Input(name, at, at)
    if not is_range:
        unordered = isinstance(parameter, ChoiceParameter) and not parameter.is_ordered
        return Input(name, 0, len(_options(parameter)) - 1, not unordered, unordered=unordered)
    whole = parameter.python_type is int
    if parameter.logit_scale or not (whole or parameter.digits is None):
        raise InexpressibleError
    return Input(name, float(parameter.lower), float(parameter.upper), whole, parameter.log_scale)


def _weighted_sum(weights: Weights, estimates: Estimates) -> tuple[float, float] | None:
    if not all(metric in estimates for metric, _ in weights):
        return None
    mean = sum(weight * estimates[metric][0] for metric, weight in weights)
    variance = sum((weight * estimates[metric][1]) ** 2 for metric, weight in weights)
    return read_estimate("raw_data", (float(mean), float(variance) ** 0.5))
