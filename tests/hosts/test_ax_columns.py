"""Unordered choices, tasks, fidelities and dependent parameters, on their way to the model."""

import numpy as np
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.adapter.cross_validation import cross_validate
from ax.core import ChoiceParameter, Experiment, ParameterType, RangeParameter, SearchSpace

from botorch_mambo.ax import mambo_generation_strategy
from botorch_mambo.models._roles import Roles
from tests.hosts.clients import advance, make_client, reloaded, surrogate

X = RangeParameter("x", ParameterType.FLOAT, 0, 1)
SITE = ChoiceParameter(
    "site",
    ParameterType.STRING,
    ["lab", "plant", "rig"],
    False,
    True,
    target_value="plant",
    sort_values=False,
)
LENGTH = RangeParameter("length", ParameterType.FLOAT, 1, 9, is_fidelity=True, target_value=9)


def cost(p):
    return (p["x"] - 0.3) ** 2 + (p.get("site") == "plant") + 0.01 * p.get("length", 0)


@pytest.mark.slow
def test_unordered_choices_are_categories_whatever_their_values(tmp_path):
    def measure(p):
        return {"loss": (p["x"] - 0.3) ** 2 + (p["kind"] != "b") + (p["dose"] != 0.25)}

    client = make_client(
        [
            RangeParameterConfig("x", (0.0, 1.0), "float"),
            ChoiceParameterConfig("kind", ["a", "b", "c"], "str", is_ordered=False),
            ChoiceParameterConfig("dose", [0.1, 0.25, 0.5], "float", is_ordered=False),
        ]
    )
    advance(client, 14, measure)
    advance(client, 1, measure)
    where = {"x": 0.5, "kind": "b", "dose": 0.25}
    for each in (client, reloaded(client, tmp_path)):
        assert each.predict([where])[0]["loss"][0] == pytest.approx(0.04, abs=0.15)
        assert surrogate(each)._options.roles == Roles(categories=(1, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parameters", "roles"),
    [
        ([SITE, X], Roles(tasks=(0,))),
        ([X, LENGTH], Roles(fidelities=(1,))),
    ],
)
def test_tasks_and_fidelities_reach_the_model_and_the_search_aims_at_their_targets(
    parameters, roles
):
    client, rng = Client(random_seed=0), np.random.default_rng(0)
    client.set_experiment(Experiment(SearchSpace([each.clone() for each in parameters]), "trial"))
    client.configure_optimization("-loss")
    client.set_generation_strategy(mambo_generation_strategy(initial_trials=4, seed=0))
    advance(client, 3, lambda p: {"loss": cost(p)})
    for i in range(12):
        drawn = {"x": rng.random(), "site": SITE.values[i % 3], "length": rng.uniform(1, 9)}
        point = {each.name: drawn[each.name] for each in parameters}
        client.complete_trial(client.attach_trial(point), {"loss": cost(point)})
    (found,) = advance(client, 1, lambda p: {"loss": cost(p)})
    assert surrogate(client)._options.roles == roles
    assert found.get("site", "plant") == "plant" and found.get("length", 9) == 9
    assert found["x"] == pytest.approx(0.3, abs=0.15)
    folds = cross_validate(client._generation_strategy.adapter)
    errors = [abs(fold.observed.data.means[0] - fold.predicted.means[0]) for fold in folds]
    assert np.median(errors) < 0.02
    assert "x" in client.get_best_parameterization()[0]


@pytest.mark.slow
def test_dependent_parameters():
    def measure(p):
        return {
            "loss": {"a": p.get("u", 0) + 1, "b": (p.get("v", 0) - 0.3) ** 2, "c": 2}[p["kind"]]
        }

    dependents = {"a": ["u"], "b": ["v"]}
    client = make_client(
        [
            ChoiceParameterConfig("kind", ["a", "b", "c"], "str", False, dependents),
            RangeParameterConfig("u", (0.0, 1.0), "float"),
            RangeParameterConfig("v", (0.0, 1.0), "float"),
        ]
    )
    advance(client, 14, measure)
    (found,) = advance(client, 1, measure)
    assert set(found) == {"kind", *dependents.get(found["kind"], [])}
    assert client.predict([{"kind": "a", "u": 0.5}])[0]["loss"][0] == pytest.approx(1.5, abs=0.15)
    assert surrogate(client)._options.roles == Roles(categories=(0,))
    assert client.get_best_parameterization()[0]["kind"] == "b"
