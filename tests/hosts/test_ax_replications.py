import numpy as np
import pandas as pd
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.core.data import Data
from ax.core.parameter_constraint import ParameterConstraint

from botorch_mambo import allocate_ocba
from botorch_mambo.ax import attach_replications
from botorch_mambo.ax._pooling import pool_arms
from tests.hosts.clients import (
    advance,
    loss,
    make_client,
    surrogate,
)


@pytest.mark.slow
def test_one_repeated_arm_without_sems():
    client = make_client()
    advance(client, 14)
    for index, parameters in attach_replications(client, 1).items():
        client.complete_trial(index, {"loss": loss(parameters) + 0.01})
    advance(client, 1)
    best, predicted, *_ = client.get_best_parameterization()
    assert predicted["loss"][0] == pytest.approx(loss(best), abs=0.1) and loss(best) < 5.3


@pytest.mark.parametrize("sign", [1, -1])
def test_replications_follow_ocba(sign):
    client = make_client(objective="loss" if sign < 0 else "-loss", constraints=["size <= 1"])
    means, sems = np.array([1.0, 1.3, 2.0, 0.5]), np.array([0.5, 0.7, 0.4, 0.5])
    for i, (mean, sem) in enumerate(zip(means, sems, strict=True)):
        index = client.attach_trial({"a": float(i), "b": 0.0})
        client.complete_trial(index, {"loss": (sign * mean, sem), "size": 2.0 * (i == 3)})
    counts = np.ones(3, dtype=int)
    for budget in (12, 7):  # The first batch is still running when the second is shared out.
        chosen = [int(p["a"]) for p in attach_replications(client, budget).values()]
        expected = allocate_ocba(means[:3], sems[:3] ** 2, counts, budget)
        assert np.bincount(chosen, minlength=3).tolist() == expected.tolist()
        counts += expected


@pytest.mark.slow
def test_repeated_arms_reach_the_model_as_one_row():
    client, rng = make_client(), np.random.default_rng(0)

    def measure(p):
        return {"loss": loss(p) + 0.1 * rng.normal()}

    advance(client, 14, measure)
    for index, parameters in attach_replications(client, 9).items():
        client.complete_trial(index, measure(parameters))
    advance(client, 1, measure)
    model = surrogate(client)
    assert len(model.train_inputs[0]) == len(client._experiment.arms_by_name) <= 15
    assert model.likelihood.noise.min() < model.likelihood.noise.max() / 1.9
    assert loss(client.get_best_parameterization()[0]) < 5.5
    assert len(cross_validate(client._generation_strategy.adapter)) >= 14


@pytest.mark.parametrize("how", ["baseline", "narrowed", "constrained"])
def test_replications_stay_inside_the_search_space(how):
    client = make_client(constraints=["size <= 1"])
    space = client._experiment.search_space
    for a in (10.0, 20.0):  # Even if no arm inside meets the outcome constraint.
        client.complete_trial(client.attach_trial({"a": a, "b": 0.0}), {"loss": a, "size": 2.0})
    attach = client.attach_baseline if how == "baseline" else client.attach_trial
    index = attach({"a": 150.0 if how == "baseline" else 90.0, "b": 0.0})
    client.complete_trial(index, {"loss": 9.0, "size": 0.0})
    if how == "narrowed":
        space["a"].update_range(upper=50.0)
    if how == "constrained":
        space.add_parameter_constraints([ParameterConstraint("a + b <= 50")])
    assert {p["a"] for p in attach_replications(client, 6).values()} == {10.0, 20.0}
    space["a"].update_range(lower=30.0)
    with pytest.raises(ValueError, match="inside its search space"):
        attach_replications(client, 1)


def test_replications_pass_over_an_abandoned_arm():
    client = make_client()
    experiment = client._experiment
    batch = experiment.trials[experiment.attach_trial([{"a": a, "b": 0.0} for a in (1.0, 2.0)])[1]]
    rows = [
        {"trial_index": 0, "arm_name": arm.name, "mean": arm.parameters["a"], "sem": 1.0}
        | {"metric_name": "loss", "metric_signature": "loss"}
        for arm in batch.arms
    ]
    experiment.attach_data(Data(df=pd.DataFrame(rows)))
    batch.mark_arm_abandoned(batch.arms[0].name).mark_completed()
    assert [p["a"] for p in attach_replications(client, 2).values()] == [2, 2]


def test_pooling_by_hand():
    arms, means = np.array([4, 2, 4, 7]), np.array([1.0, 5.0, 3.0, np.nan])
    pooled = pool_arms(arms, means, np.array([3.0, 1.0, 4.0, 1.0]))
    assert [column.tolist() for column in pooled] == [[4, 2], [2, 5], [2.5, 1], [2, 1]]
    assert pool_arms(arms, means, np.full(4, np.nan)).sems.tolist() == pytest.approx([1, 2**0.5])
