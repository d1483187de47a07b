"""Pooling the trials of a repeated arm, with or without standard errors."""

from typing import Any, NamedTuple

import numpy as np
from ax.adapter.data_utils import ExperimentData
from ax.adapter.torch import TorchAdapter
from ax.adapter.transforms.base import Transform

from botorch_mambo.acquisition._dataset import Output, rows_of_calls


class Pooled(NamedTuple):
    """For each arm with a value, in order of first appearance. `sems` is NaN if nothing tells."""

    arms: np.ndarray
    means: np.ndarray
    sems: np.ndarray
    counts: np.ndarray


def pool_arms(arms: np.ndarray, means: np.ndarray, sems: np.ndarray) -> Pooled:
    """Average each arm's trials. A missing sem comes from the scatter of repeated trials.

    Trials count equally: sems from a few replications are too noisy to serve as weights.
    """
    valid = np.isfinite(means)
    arms, means, variances = arms[valid], means[valid], sems[valid] ** 2
    first, row = rows_of_calls(arms)
    output = Output.of(row, means)
    missing = np.isnan(variances)
    if output.freedom.any():
        variances = np.where(missing, output.variances(output.pooled.variance)[row], variances)
    elif not missing.all():
        variances = np.where(missing, np.nanmean(variances), variances)
    sems = np.sqrt(np.bincount(row, variances, len(first))) / output.counts
    return Pooled(arms[first], output.means, sems, output.counts)


class PoolingAdapter(TorchAdapter):
    """Cross-validates arms and not trials. Ax takes one pass only if these are the model's rows."""

    def get_training_data(self, filter_in_design: bool = False) -> ExperimentData:
        data = super().get_training_data(filter_in_design)
        return PoolRepeatedArms().transform_experiment_data(data) if filter_in_design else data


class PoolRepeatedArms(Transform):
    """Gives the model one row for each arm. Snapshots refer to this class by name."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Ax's registry fixes the adapter's class, and stored strategies name only this transform.
        if type(self.adapter) is TorchAdapter:
            self.adapter.__class__ = PoolingAdapter

    def transform_experiment_data(self, experiment_data: ExperimentData) -> ExperimentData:
        data: Any = experiment_data.observation_data
        if data.empty:
            return experiment_data
        # Values at different progressions of one arm are not replications of each other.
        keys = data.index.droplevel("trial_index").to_frame(index=False)
        arms = keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
        merged = data.iloc[np.unique(arms, return_index=True)[1]].copy()
        for metric in experiment_data.metric_signatures:
            columns = [("mean", metric), ("sem", metric)]
            pooled = pool_arms(arms, *(data[column].to_numpy(float) for column in columns))
            for column, values in zip(columns, (pooled.means, pooled.sems), strict=True):
                full = np.full(len(merged), np.nan)
                full[pooled.arms] = values
                merged[column] = full
        kept = {key[:2] for key in merged.index}
        arm_data = experiment_data.arm_data
        return ExperimentData(arm_data.loc[[key in kept for key in arm_data.index]], merged)
