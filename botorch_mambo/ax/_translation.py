"""An Ax experiment in the loop's terms."""

import warnings
from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter, DerivedParameter
from ax.core.trial_status import TrialStatus
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._readers.objectives import MOST_OBJECTIVES
from botorch_mambo._readers.outcomes import Outcome, read_estimate
from botorch_mambo.ax._parameters import (
    InexpressibleError,
    coordinate_of,
    input_of,
    is_allowed,
    value_at,
)
from botorch_mambo.loop._hosted import Problem, Trial
from botorch_mambo.loop._hosted.stand_ins import final_value

GENERATOR_KEY = "MamBO"

Weights = Sequence[tuple[str, float]]
Estimates = Mapping[str, tuple[float, float]]


class Translation:
    """Reads an experiment's problem and trials. Derived parameters are no inputs of the loop."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, space = experiment, experiment.search_space
        config: Any = experiment.optimization_config
        if config is None or config.is_bope_problem or space.is_hierarchical:
            raise InexpressibleError
        self._inputs: list[Any] = [
            p for p in space.parameters.values() if not isinstance(p, DerivedParameter)
        ]
        self._weights: Weights = config.objective.metric_weights  # Ax maximises each product.
        self._metrics: dict[str, Weights] = {}  # An outcome has these beside its value.
        front = self._front(config) if config.is_moo_problem else ()
        if front:
            self._objective, direction = self._metrics.pop(front[0][0]), front[0][1]
        elif all(weight < 0 for _, weight in self._weights):
            self._objective, direction = [(m, -weight) for m, weight in self._weights], "minimize"
        else:
            self._objective, direction = self._weights, "maximize"
        self.problem = Problem(
            tuple(map(input_of, self._inputs)),
            direction,
            tuple(map(self._linear_row, space.parameter_constraints)),
            self._limits(config.outcome_constraints),
            front,
        )
        if not self.problem.has_free_input:
            raise InexpressibleError

    def _front(self, config: Any) -> tuple[tuple[str, str, float | None], ...]:
        """Each objective is one metric, and its threshold is its reference."""
        parts = config.objective._parsed[1]  # noqa: SLF001  Ax has no public way to them.
        if not 2 <= len(parts) == len(self._weights) <= MOST_OBJECTIVES:
            raise InexpressibleError
        references = {}
        for threshold in config.objective_thresholds:
            if threshold.relative or len(threshold.metric_weights) != 1:
                raise InexpressibleError
            ((metric, weight),) = threshold.metric_weights
            references[metric] = float(threshold.bound / weight)
        self._metrics |= {metric: [(metric, 1.0)] for metric, _ in self._weights}
        return tuple(
            (metric, "maximize" if weight > 0 else "minimize", references.get(metric))
            for metric, weight in self._weights
        )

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
            self._metrics[name] = constraint.metric_weights
            low, high = ends.get(name, (-np.inf, np.inf))
            is_floor = constraint.op.name == "GEQ"
            ends[name] = (max(low, bound), high) if is_floor else (low, min(high, bound))
            if constraint.relative or ends[name][0] >= ends[name][1]:
                raise InexpressibleError
        return tuple((name, *pair) for name, pair in sorted(ends.items()))

    def pins(self, fixed: Mapping[str, Any]) -> np.ndarray:
        """A point with NaN for the parameters that are not `fixed`."""
        pins = np.full(len(self._inputs), np.nan)
        for i, parameter in enumerate(self._inputs):
            if parameter.name in fixed and is_allowed(fixed[parameter.name], parameter):
                pins[i] = coordinate_of(fixed[parameter.name], parameter)
        if np.isfinite(pins).sum() < len(fixed):
            raise InexpressibleError
        return pins

    def parameters_at(self, x: np.ndarray, fixed: Mapping[str, Any]) -> dict[str, Any]:
        values = {
            p.name: p.cast(fixed[p.name]) if p.name in fixed else value_at(at, p)
            for p, at in zip(self._inputs, x.tolist(), strict=True)
        }
        return {
            name: p.compute(values) if isinstance(p, DerivedParameter) else values[name]
            for name, p in self._experiment.search_space.parameters.items()
        }

    def _point_of(self, arm: Any) -> np.ndarray | None:
        x = np.array([coordinate_of(arm.parameters.get(p.name), p) for p in self._inputs])
        if np.isfinite(x).all():
            return x
        # A baseline may stand for a system that has none of the parameters.
        if any(value is not None for value in arm.parameters.values()):
            warnings.warn(
                "The search leaves out the trials that have no value on the scale of "
                f"{self._inputs[np.isfinite(x).argmin()].name!r}. If that parameter is new, give "
                "it a `backfill_value`.",
                BotorchWarning,
                stacklevel=2,
            )
        return None

    def trials(self, data: Data | None) -> dict[str, Trial]:
        """One for each arm of each trial, with the values of its last progression."""
        data = self._experiment.lookup_data() if data is None else data
        columns = ("trial_index", "arm_name", "metric_signature", "mean", "sem")
        estimates: dict[tuple[int, str], dict[str, tuple[float, float]]] = {}
        for index, arm, metric, mean, sem in zip(
            *(data.df[c].tolist() for c in columns), strict=True
        ):
            estimates.setdefault((index, arm), {})[metric] = mean, sem
        for (index, arm, metric), final in self._finals_of_stopped(data).items():
            estimates[index, arm][metric] = final, estimates[index, arm][metric][1]
        trials: dict[str, Trial] = {}
        reported: set[str] = set()
        for index, trial in sorted(self._experiment.trials.items()):
            abandoned = {arm.name for arm in trial.abandoned_arms}
            keys = [run._generator_key for run in trial.generator_runs]  # noqa: SLF001  Ax has no public way.
            for arm in trial.arms:
                status = TrialStatus.ABANDONED if arm.name in abandoned else trial.status
                own = estimates.get((index, arm.name), {})
                reported |= own.keys()
                if not status.is_stale and (x := self._point_of(arm)) is not None:
                    outcome = self._outcome(status, own, reported)
                    barred = status.is_abandoned or status.is_early_stopped
                    trials[f"{index} ({arm.name})"] = Trial(
                        x, outcome, GENERATOR_KEY in keys, barred
                    )
        return trials

    def _finals_of_stopped(self, data: Data) -> dict[tuple[int, str, str], float]:
        """The values that stopped trials would have reached, judged by earlier complete ones."""
        by_status = self._experiment.trial_indices_by_status
        stopped, complete = by_status[TrialStatus.EARLY_STOPPED], by_status[TrialStatus.COMPLETED]
        if not stopped or "step" not in data.full_df:
            return {}
        finals, frame = {}, data.full_df.dropna(subset=["mean", "step"]).sort_values("step")
        for metric, weight in self._weights:
            rows = frame[frame.metric_signature == metric]
            curves: dict[tuple[int, str], dict[float, float]] = {}
            for index, arm, step, mean in rows[["trial_index", "arm_name", "step", "mean"]].values:
                curves.setdefault((index, arm), {})[step] = mean
            whole = [(i, [*c], [*c.values()]) for (i, _), c in curves.items() if i in complete]
            for (index, arm), curve in curves.items():
                if index in stopped:
                    step, last = curve.popitem()
                    if peers := [
                        (float(np.interp(step, steps, means)), means[-1])
                        for i, steps, means in whole
                        if i < index and steps[0] <= step < steps[-1]
                    ]:
                        finals[index, arm, metric] = final_value(
                            last, peers, -1 if weight > 0 else 1
                        )
        return finals

    def _outcome(
        self, status: TrialStatus, estimates: Estimates, reported: Set[str]
    ) -> Outcome | None:
        """`reported` holds the metrics that this trial or an earlier one has."""
        if status.is_failed or status.is_abandoned:
            return Outcome()
        lacking = {metric for metric, _ in self._weights} - estimates.keys()
        # An objective that was added after this trial was not measured in it. Other data of a
        # completed trial may still come, as Ax assumes too.
        is_partial = bool(estimates and lacking - reported)
        if not status.is_terminal or (status.is_completed and lacking and not is_partial):
            return None
        sums = {name: _weighted_sum(weights, estimates) for name, weights in self._metrics.items()}
        metrics = {name: estimate for name, estimate in sums.items() if estimate is not None}
        objective = _weighted_sum(self._objective, estimates)
        if is_partial:
            return Outcome(*(objective or (np.nan, np.nan)), metrics, is_partial=True)
        return Outcome() if objective is None else Outcome(*objective, metrics)


def _weighted_sum(weights: Weights, estimates: Estimates) -> tuple[float, float] | None:
    if not all(metric in estimates for metric, _ in weights):
        return None
    mean = sum(weight * estimates[metric][0] for metric, weight in weights)
    variance = sum((weight * estimates[metric][1]) ** 2 for metric, weight in weights)
    return read_estimate("raw_data", (float(mean), float(variance) ** 0.5))
