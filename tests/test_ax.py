import shutil

import numpy as np
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.adapter.cross_validation import cross_validate
from ax.api.configs import StorageConfig
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.core.analysis_card import ErrorAnalysisCard
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage.sqa_store.db import create_all_tables, get_engine, init_engine_and_session_factory
from botorch.exceptions import UnsupportedError
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood

from botorch_mambo import AggregatedEmbeddedGP, allocate_ocba
from botorch_mambo.ax import attach_replications, mambo_generation_strategy
from botorch_mambo.ax._pooling import pool_arms
from tests.helpers import SAMPLES, python

PLANE = [
    RangeParameterConfig("a", (0.0, 100.0), "float"),
    RangeParameterConfig("b", (-1.0, 1.0), "float"),
]


def loss(p):
    return 5 + 10 * ((p["a"] / 100 - 0.3) ** 2 + (p["b"] / 2 - 0.2) ** 2)


def make_client(parameters=PLANE, objective="-loss", constraints=None, storage=None, **experiment):
    client = Client(storage, random_seed=0)
    client.configure_experiment(parameters, name="trial", **experiment)
    client.configure_optimization(objective, constraints)
    client.set_generation_strategy(mambo_generation_strategy(initial_trials=14, seed=0))
    return client


def advance(client, count, measure=lambda p: {"loss": loss(p)}):
    trials = client.get_next_trials(count)
    for index, parameters in trials.items():
        client.complete_trial(index, measure(parameters))
    return list(trials.values())


def surrogate(client):
    return client._generation_strategy.adapter.generator.surrogate.model


@pytest.mark.parametrize("sem", [None, 0.01])
@pytest.mark.parametrize("direct", [False, True])
def test_best_point_predictions_and_cross_validation_are_right(sem, direct):
    client = make_client()
    if direct:
        struct = GenerationStrategyDispatchStruct("custom", 14, 0)
        config = ModelConfig(
            botorch_model_class=AggregatedEmbeddedGP, model_options={"kernel": "rbf"}
        )
        client.set_generation_strategy(choose_generation_strategy(struct, config))
    for count in (14, 1, 1):
        advance(client, count, lambda p: {"loss": (loss(p), sem) if sem else loss(p)})
    assert isinstance(surrogate(client), AggregatedEmbeddedGP)
    best, predicted, *_ = client.get_best_parameterization()
    assert loss(best) < 5.05 and predicted["loss"][0] == pytest.approx(loss(best), abs=0.05)
    where = {"a": 50.0, "b": 0.2}
    assert client.predict([where])[0]["loss"][0] == pytest.approx(loss(where), abs=0.1)
    folds = cross_validate(client._generation_strategy.adapter)
    errors = [abs(fold.observed.data.means[0] - fold.predicted.means[0]) for fold in folds]
    assert 1e-5 < np.median(errors) < 0.2


@pytest.mark.parametrize(("sem", "constraints"), [(None, None), (0.01, ["size <= 0.9"])])
def test_analyses_and_importances_need_no_folds(sem, constraints, monkeypatch):
    def measure(p):
        values = {"loss": 5 + 10 * (p["a"] / 100 - 0.3) ** 2 + 0.1 * p["b"]}
        values |= {"size": p["a"] / 100} if constraints else {}
        return {name: (value, sem) if sem else value for name, value in values.items()}

    client = make_client(constraints=constraints)
    advance(client, 14, measure)
    advance(client, 1, measure)
    adapter = client._generation_strategy.adapter
    one_by_one = cross_validate(adapter, test_selector=lambda observation: True)
    monkeypatch.setattr(adapter, "cross_validate", lambda **_: pytest.fail("fold by fold"))
    at_once = {fold.observed.arm_name: fold.predicted for fold in cross_validate(adapter)}
    for fold in one_by_one:
        assert at_once[fold.observed.arm_name].means == pytest.approx(fold.predicted.means, 1e-3)
    importances = adapter.feature_importances("loss")
    assert importances["a"] > 0.8 and sum(importances.values()) == pytest.approx(1)
    cards = [card for group in client.compute_analyses(display=False) for card in group.flatten()]
    assert not [card.name for card in cards if isinstance(card, ErrorAnalysisCard)]
    assert {"SensitivityAnalysisPlot", "CrossValidationPlot"} <= {card.name for card in cards}


def test_one_repeated_arm_without_sems():
    client = make_client()
    advance(client, 14)
    for index, parameters in attach_replications(client, 1).items():
        client.complete_trial(index, {"loss": loss(parameters) + 0.01})
    advance(client, 1)
    best, predicted, *_ = client.get_best_parameterization()
    assert predicted["loss"][0] == pytest.approx(loss(best), abs=0.1) and loss(best) < 5.3


def test_a_model_config_passes_its_kernel_and_likelihood():
    config = ModelConfig(
        botorch_model_class=AggregatedEmbeddedGP,
        model_options={"num_submodels": 2},
        covar_module_class=MaternKernel,
        likelihood_class=GaussianLikelihood,
        likelihood_options={"noise_constraint": Interval(0.01, 0.02)},
    )
    client, struct = make_client(), GenerationStrategyDispatchStruct("custom", 14, 0)
    client.set_generation_strategy(choose_generation_strategy(struct, config))
    advance(client, 14)
    advance(client, 1)
    model = surrogate(client)
    assert isinstance(model.covar_module, MaternKernel) and len(model.weights) == 3
    assert 0.01 <= model.likelihood.noise <= 0.02


def test_every_kind_of_parameter():
    def measure(p):
        value = (np.log10(p["rate"]) + 3) ** 2 + (p["depth"] - 4) ** 2 / 8 + 3 * (p["kind"] != "b")
        return {"loss": value}

    client = make_client(
        [
            RangeParameterConfig("rate", (1e-5, 1e-1), "float", scaling="log"),
            RangeParameterConfig("depth", (1, 8), "int"),
            ChoiceParameterConfig("kind", ["a", "b", "c"], "str", is_ordered=False),
        ]
    )
    advance(client, 24, measure)
    (found,) = advance(client, 1, measure)
    assert isinstance(found["depth"], int) and measure(found)["loss"] < 0.7


def test_constraints_batches_pending_and_failed_trials():
    client = make_client(constraints=["size >= 0.5"], parameter_constraints=["b + 0.01*a <= 0.8"])
    advance(client, 16, lambda p: {"loss": loss(p), "size": p["a"] / 100})
    batch = client.get_next_trials(2)
    client.mark_trial_failed(min(batch))
    batch |= client.get_next_trials(1)
    assert len({tuple(p.values()) for p in list(batch.values())[1:]}) == 2
    assert all(p["b"] + 0.01 * p["a"] <= 0.8 + 1e-6 for p in batch.values())
    first = batch[min(batch)]
    assert first["a"] == pytest.approx(50, abs=4) and first["b"] == pytest.approx(0.3, abs=0.1)


def test_several_objectives():
    client = make_client(objective="-loss, size")
    for count in (16, 1):
        found = advance(client, count, lambda p: {"loss": loss(p), "size": p["a"]})
    assert found[0]["a"] > 28 and found[0]["b"] == pytest.approx(0.4, abs=0.25)
    assert len(client.get_pareto_frontier()) > 1
    with pytest.raises(UnsupportedError, match="single objective"):
        attach_replications(client, 3)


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


def test_repeated_arms_reach_the_model_as_one_row():
    client, rng = make_client(), np.random.default_rng(0)

    def measure(p):
        return {"loss": loss(p) + 0.1 * rng.normal()}

    advance(client, 14, measure)
    for index, parameters in attach_replications(client, 9).items():
        client.complete_trial(index, measure(parameters))
    advance(client, 1, measure)
    model = surrogate(client)
    assert len(model.train_inputs[0]) == 14
    assert model.likelihood.noise.min() < model.likelihood.noise.max() / 1.9
    assert loss(client.get_best_parameterization()[0]) < 5.5
    assert len(cross_validate(client._generation_strategy.adapter)) >= 14


def test_pooling_by_hand():
    arms, means = np.array([4, 2, 4, 7]), np.array([1.0, 5.0, 3.0, np.nan])
    pooled = pool_arms(arms, means, np.array([3.0, 1.0, 4.0, 1.0]))
    assert [column.tolist() for column in pooled] == [[4, 2], [2, 5], [2.5, 1], [2, 1]]
    assert pool_arms(arms, means, np.full(4, np.nan)).sems.tolist() == pytest.approx([1, 2**0.5])


RELOAD = """
import sys
import botorch_mambo.ax
from ax import Client
from ax.api.configs import StorageConfig
for client in (
    Client.load_from_json_file(sys.argv[1]),
    Client.load_from_database("trial", StorageConfig(url=sys.argv[2])),
):
    ((index, found),) = client.get_next_trials(1).items()
    model = client._generation_strategy.adapter.generator.surrogate.model
    print(index, type(model).__name__, abs(found["a"] - 30) < 15)
"""


def test_saved_clients_go_on_in_a_new_process(tmp_path):
    url = f"sqlite:///{tmp_path / 'ax.db'}"
    init_engine_and_session_factory(url=url, force_init=True)
    create_all_tables(get_engine())
    client = make_client(storage=StorageConfig(url=url))
    advance(client, 14)
    advance(client, 1)
    client.save_to_json_file(tmp_path / "ax.json")
    printed = python("-c", RELOAD, tmp_path / "ax.json", url)
    assert printed.splitlines()[-2:] == ["15 AggregatedEmbeddedGP True"] * 2


def test_format_1_sample_opens_and_goes_on(tmp_path):
    client = Client.load_from_json_file(shutil.copy(SAMPLES / "ax_v1.json", tmp_path))
    ((index, found),) = client.get_next_trials(1).items()
    assert index == 15 and loss(found) < 5.5
    assert isinstance(surrogate(client), AggregatedEmbeddedGP)
