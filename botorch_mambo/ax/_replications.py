"""OCBA on the trials of an Ax client."""

from collections import Counter
from typing import Any

import numpy as np
from ax.api.client import Client
from botorch.exceptions.errors import UnsupportedError

from botorch_mambo._arguments import check_count
from botorch_mambo.acquisition import allocate_ocba
from botorch_mambo.ax._parameters import is_inside
from botorch_mambo.ax._pooling import Pooled, pool_arms


def attach_replications(client: Client, budget: int) -> dict[int, dict[str, Any]]:
    """Attach `budget` trials that repeat the arms OCBA picks, to be completed as usual.

    Running trials count as made. Arms outside the search space and abandoned arms are passed
    over. So are those whose means break an outcome constraint, unless all do.

    Args:
        client: With one metric as its objective, and some completed trials.
        budget: The number of trials to attach.

    Returns:
        The parameters of each new trial by its index, as `client.get_next_trials` gives them.

    Raises:
        UnsupportedError: If the objective is not one metric.
        ValueError: If no completed trial lies inside the search space.
    """
    check_count("budget", budget, 0)
    experiment: Any = client._experiment  # noqa: SLF001  Ax has no public way to it.
    config = experiment.optimization_config
    if config is None or config.is_moo_problem or len(config.objective.metric_weights) != 1:
        raise UnsupportedError(
            "OCBA ranks arms by one metric. Configure the `client` with a single objective, or "
            "repeat arms yourself with `client.attach_trial`."
        )
    ((metric, sign),) = config.objective.metric_weights
    names = list(experiment.arms_by_name)
    pooled = _pooled_metric(experiment, metric, names)
    eligible = _may_be_repeated(experiment, names)[pooled.arms]
    if not eligible.any():
        raise ValueError(
            "`client` has no completed trial inside its search space to replicate; complete some "
            "first."
        )
    running = Counter(
        arm.name
        for trial in experiment.trials.values()
        if trial.status.is_running
        for arm in trial.arms
    )
    counts = pooled.counts + [running[names[arm]] for arm in pooled.arms]
    # With no sem and no repeat yet, all arms are taken to be equally noisy.
    variances = np.nan_to_num(pooled.sems**2 * pooled.counts, nan=1.0)
    feasible = eligible & _meets_constraints(experiment, names)[pooled.arms]
    allowed = feasible if feasible.any() else eligible
    extra = allocate_ocba(
        pooled.means[allowed], variances[allowed], counts[allowed], budget, maximize=sign > 0
    )
    attached = {}
    for number in np.repeat(pooled.arms[allowed], extra):
        arm = experiment.arms_by_name[names[number]]
        attached[client.attach_trial(arm.parameters, arm.name)] = arm.parameters
    return attached


def _pooled_metric(experiment: Any, metric: str, names: list[str]) -> Pooled:
    """Arms are numbered by their place in `names`; a trial counts with its last progression."""
    completed = [i for i, trial in experiment.trials.items() if trial.status.is_completed]
    data = experiment.lookup_data().df
    data = data[(data.metric_signature == metric) & data.trial_index.isin(completed)]
    numbers = data.arm_name.map({name: i for i, name in enumerate(names)})
    return pool_arms(
        numbers.to_numpy(int), data["mean"].to_numpy(float), data["sem"].to_numpy(float)
    )


def _may_be_repeated(experiment: Any, names: list[str]) -> np.ndarray:
    space = experiment.search_space
    abandoned = {
        arm.name
        for trial in experiment.trials.values()
        if not trial.status.is_abandoned  # That may be a replication that was called off.
        for arm in trial.abandoned_arms
    }
    return np.array(
        [
            name not in abandoned and is_inside(experiment.arms_by_name[name].parameters, space)
            for name in names
        ],
        dtype=bool,
    )


def _meets_constraints(experiment: Any, names: list[str]) -> np.ndarray:
    meets = np.ones(len(names), dtype=bool)
    for constraint in experiment.optimization_config.outcome_constraints:
        total = np.zeros(len(names))
        for metric, weight in constraint.metric_weights:
            pooled, means = _pooled_metric(experiment, metric, names), np.full(len(names), np.nan)
            means[pooled.arms] = pooled.means
            total += weight * means
        bound = constraint.bound
        if constraint.relative:
            baseline = total[names.index(experiment.status_quo.name)]
            bound = baseline + abs(baseline) * bound / 100
        meets &= total >= bound if constraint.op.name == "GEQ" else total <= bound
    return meets
