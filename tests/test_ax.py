import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.adapter.cross_validation import cross_validate
from ax.api.configs import DerivedParameterConfig, StorageConfig
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.core.analysis_card import ErrorAnalysisCard
from ax.core.data import Data
from ax.core.parameter import ParameterType, RangeParameter
from ax.core.parameter_constraint import ParameterConstraint
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage.sqa_store.db import create_all_tables, get_engine, init_engine_and_session_factory
from botorch.exceptions import UnsupportedError
from botorch.exceptions.warnings import BotorchWarning
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood

from botorch_mambo import AggregatedEmbeddedGP, allocate_ocba
from botorch_mambo.ax import _node, _snapshots, attach_replications, mambo_generation_strategy
from botorch_mambo.ax._pooling import pool_arms
from botorch_mambo.ax._translation import InexpressibleError, Translation
from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._run import Plan, Run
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


def live_run(client):
    return client._generation_strategy.current_node._loop._run


def generators(client):
    return [trial.generator_run._generator_key for trial in client._experiment.trials.values()]


def reloaded(client, tmp_path):
    client.save_to_json_file(tmp_path / "ax.json")
    return Client.load_from_json_file(tmp_path / "ax.json")


@pytest.fixture
def by_acquisitions(monkeypatch):
    """As for an experiment that the loop cannot take."""

    def refuse(experiment):
        raise InexpressibleError

    monkeypatch.setattr(_node, "Translation", refuse)


@pytest.mark.usefixtures("by_acquisitions")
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
    client.get_next_trials(1)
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


@pytest.mark.usefixtures("by_acquisitions")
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


@pytest.mark.usefixtures("by_acquisitions")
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


RELOAD = """
import sys, warnings
import botorch_mambo.ax
warnings.filterwarnings("error", "The search's stored state")
from ax import Client
from ax.api.configs import StorageConfig
for client in (
    Client.load_from_json_file(sys.argv[1]),
    Client.load_from_database("trial", StorageConfig(url=sys.argv[2])),
):
    ((index, found),) = client.get_next_trials(1).items()
    model = client._generation_strategy.adapter.generator.surrogate.model
    print(index, type(model).__name__, found["a"], found["b"])
"""


def test_saved_clients_go_on_in_a_new_process(tmp_path):
    url = f"sqlite:///{tmp_path / 'ax.db'}"
    init_engine_and_session_factory(url=url, force_init=True)
    create_all_tables(get_engine())
    client = make_client(storage=StorageConfig(url=url))
    advance(client, 14)
    for _ in range(3):
        advance(client, 1)
    client.get_next_trials(1)
    client.save_to_json_file(tmp_path / "ax.json")
    with get_engine().connect() as database:
        kept = database.exec_driver_sql("SELECT gen_metadata FROM generator_run_v2").scalars()
        assert sum("mambo_search" in str(each) for each in kept) == 1
    copy = f"sqlite:///{shutil.copy(tmp_path / 'ax.db', tmp_path / 'copy.db')}"
    printed = python("-c", RELOAD, tmp_path / "ax.json", copy).splitlines()
    (expected,) = advance(client, 1)
    for line in printed[-2], printed[-1]:
        index, model, *found = line.split()
        assert (index, model) == ("18", "AggregatedEmbeddedGP")
        assert list(map(float, found)) == pytest.approx(list(expected.values()), abs=1e-2)


def test_format_1_sample_opens_and_goes_on(tmp_path):
    client = Client.load_from_json_file(shutil.copy(SAMPLES / "ax_v1.json", tmp_path))
    ((index, found),) = client.get_next_trials(1).items()
    assert index == 15 and loss(found) < 5.5
    assert isinstance(surrogate(client), AggregatedEmbeddedGP)


@pytest.mark.filterwarnings("error:The search's stored state")
def test_format_2_sample_opens_and_its_search_goes_on(tmp_path):
    client = Client.load_from_json_file(shutil.copy(SAMPLES / "ax_v2.json", tmp_path))
    assert list(client.get_next_trials(1)) == [20]
    assert (
        client._generation_strategy._curr._loop._run.planner.searcher.search.regions[
            0
        ]._state.probed
        > 1
    )


def test_the_search_optimises_and_the_model_is_fitted_only_when_asked_for(tmp_path, monkeypatch):
    client, fits = make_client(), []
    fit = _node.MamBONode._fit
    monkeypatch.setattr(_node.MamBONode, "_fit", lambda *given: fits.append(fit(*given)))
    monkeypatch.setattr(Planner, "restore", lambda *_: pytest.fail("the loop was rebuilt"))
    for count in (14, *[2] * 8):
        advance(client, count)
    client.save_to_json_file(tmp_path / "ax.json")
    assert generators(client)[14:] == ["MamBO"] * 16 and not fits
    assert (tmp_path / "ax.json").read_text().count("mambo_search") == 3  # Ax repeats each run.
    best, predicted, *_ = client.get_best_parameterization()
    assert loss(best) < 5.1 and predicted["loss"][0] == pytest.approx(loss(best), abs=0.1)
    assert client.predict([best])[0]["loss"][0] == pytest.approx(predicted["loss"][0])
    assert isinstance(surrogate(client), AggregatedEmbeddedGP) and len(fits) == 1
    where = {"a": 30.0, "b": 0.4}
    client.complete_trial(client.attach_trial(where), {"loss": loss(where)})
    assert len(surrogate(client).train_inputs[0]) == len(client._experiment.arms_by_name)


def test_the_search_takes_every_kind_of_parameter_and_constraint():
    client = make_client(
        [
            *PLANE,
            RangeParameterConfig("rate", (1e-5, 1e-1), "float", scaling="log"),
            RangeParameterConfig("depth", (1, 8), "int"),
            RangeParameterConfig("width", (10, 50), "int", step_size=10),
            ChoiceParameterConfig("kind", ["x", "y", "z"], "str", is_ordered=False),
            ChoiceParameterConfig("flag", [False, True], "bool", is_ordered=True),
            ChoiceParameterConfig("site", ["here"], "str"),
            DerivedParameterConfig("twice", "2 * a", "float"),
        ],
        parameter_constraints=["a + width <= 60", "depth + b >= 3"],
    )
    advance(client, 14)
    found = advance(client, 3) + advance(client, 1)
    assert generators(client)[14:] == ["MamBO"] * 4
    assert all(client._experiment.search_space.check_membership(p) for p in found)
    assert [type(found[0][name]) for name in ("depth", "width", "flag")] == [int, int, bool]
    run = live_run(client)
    assert run.space.box.log_scale.sum() == 1 and list(run.space.box.choices) == [5]
    assert run.ledger.count("added") == 14  # Its own proposals came back as they went out.
    edge = np.array([[a, 0, 0.01, 4, 2, 0, 0, 0] for a in (29.9, 30.1)])  # `width` is 30.
    assert run.space.contains(edge).tolist() == [True, False]


def test_sums_of_metrics_with_their_sems_and_limits():
    client = make_client(objective="2 * gain - loss", constraints=["size >= 1", "size <= 3"])
    values = {"gain": (5.0, 2.0), "loss": (1.0, 3.0), "size": 2.5}
    client.complete_trial(client.attach_trial({"a": 1.0, "b": 0.5}), values)
    translation = Translation(client._experiment)
    ((x, outcome),) = translation.trials(None).values()
    ((name, *ends),) = translation.problem.limits
    assert (translation.problem.direction, ends) == ("maximize", [1, 3])
    assert (x.tolist(), outcome[:2], outcome.metrics[name][0]) == ([1, 0.5], (9, 5), 2.5)


def test_the_search_follows_running_failed_and_corrected_trials():
    client = make_client()
    advance(client, 14)
    failed, abandoned, stopped, running = client.get_next_trials(4)
    client.mark_trial_failed(failed)
    client.mark_trial_abandoned(abandoned)
    client.attach_data(stopped, {"loss": 7.0})
    client.mark_trial_early_stopped(stopped)
    client.attach_data(running, {"loss": -9.0})
    client.get_next_trials(1)
    ledger = live_run(client).ledger
    assert ledger.table.value[14:] == pytest.approx([np.nan, np.nan, 7], nan_ok=True)
    awaited = [ledger.points[ledger.orders[i].point].tolist() for i in ledger.open_slots]
    assert list(client._experiment.trials[running].arm.parameters.values()) in awaited
    client.attach_data(0, {"loss": 6.0})
    client.get_next_trials(1)
    corrected = live_run(client).ledger
    assert corrected.table.value[0] == 6 and corrected.count("added") == 14
    assert [call[:2] for call in corrected.calls] == [call[:2] for call in ledger.calls]


def test_replications_become_trials_but_a_batch_has_distinct_arms(monkeypatch):
    client = make_client()
    first = advance(client, 14)[0]
    plans = iter([[(first.values(), 3)], [([1.0, 0.0], 1)], [([2.0, 0.0], 1)]])

    def plan(*_):
        return Plan([(np.array(list(x)), count, "search", None) for x, count in next(plans)])

    monkeypatch.setattr(Run, "plan", plan)
    assert advance(client, 2) == [first, first]
    ((batch,),) = client._generation_strategy.gen(client._experiment, n=3)
    assert [arm.parameters["a"] for arm in batch.arms] == [first["a"], 1, 2]
    client._experiment.new_batch_trial(batch)
    client._generation_strategy.current_node._loop.follow(
        Translation(client._experiment).trials(None)
    )
    assert len(live_run(client).ledger.open_slots) == 3 == len(live_run(client).ledger.orders) - 14


def test_a_changed_experiment_restarts_the_search_with_all_its_trials():
    client = make_client()
    advance(client, 14)
    advance(client, 1)
    client._experiment.search_space["a"].update_range(lower=60.0)
    client.configure_optimization("loss")
    (found,) = advance(client, 1)
    ledger = live_run(client).ledger
    assert found["a"] >= 60 and len(ledger.calls) == 15 and ledger.sign == -1


def test_a_disabled_parameter_stays_at_its_default_and_a_new_one_is_backfilled():
    client = make_client()
    advance(client, 14)
    client._experiment.disable_parameters_in_search_space({"b": 0.25})
    new = RangeParameter("c", ParameterType.FLOAT, 0.0, 1.0, backfill_value=0.75)
    client._experiment.add_parameters_to_search_space([new])
    (found,) = advance(client, 1)
    ledger = live_run(client).ledger
    assert found["b"] == 0.25 and ledger.rows(ledger.table.point)[:, 2].tolist() == [0.75] * 14


def test_a_fixed_parameter_goes_to_the_acquisitions_and_back():
    client = make_client()
    advance(client, 14)
    advance(client, 1)
    ((index, found),) = client.get_next_trials(1, fixed_parameters={"a": 70.0}).items()
    client.complete_trial(index, {"loss": loss(found)})
    advance(client, 1)
    assert found["a"] == 70 and generators(client)[14:] == ["MamBO", "BoTorch", "MamBO"]
    assert len(live_run(client).ledger.calls) == 16


def test_relative_constraints_and_dependent_parameters_are_left_to_the_acquisitions():
    relative = make_client()
    relative.attach_baseline({"a": 1.0, "b": 0.0})
    relative.configure_optimization("-loss", ["size <= 1.1 * baseline"])
    switch = ChoiceParameterConfig("on", [False, True], "bool", True, {True: ["b"]})
    for client in relative, make_client([*PLANE, switch]):
        with pytest.raises(InexpressibleError):
            Translation(client._experiment)


def test_a_damaged_state_warns_and_loses_no_trial(tmp_path):
    client = make_client()
    advance(client, 14)
    advance(client, 1)
    metadata = client._generation_strategy.last_generator_run.gen_metadata
    metadata["mambo_search"] = metadata["mambo_search"][:400]
    client = reloaded(client, tmp_path)
    with pytest.warns(BotorchWarning, match="starts again from the best trial"):
        advance(client, 1)
    assert len(live_run(client).ledger.calls) == 15


def test_a_state_too_long_for_mysql_is_left_out(monkeypatch):
    client, engine = make_client(), SimpleNamespace(dialect=SimpleNamespace(name="mysql"))
    advance(client, 14)
    database = SimpleNamespace(SESSION_FACTORY=object(), get_engine=lambda: engine)
    monkeypatch.setattr(_snapshots, "db", database)
    monkeypatch.setattr(_snapshots, "_MYSQL_TEXT_LENGTH", 10)
    with pytest.warns(BotorchWarning, match="too long"):
        advance(client, 1)
    assert _snapshots.stored_snapshot(client._generation_strategy) is None


def test_the_clients_seed_fixes_an_unseeded_search_and_a_clone_starts_afresh():
    found = []
    strategy = mambo_generation_strategy(initial_trials=4, preset="paper")
    for _ in range(2):
        client = make_client()
        client.set_generation_strategy(strategy := strategy.clone_reset())
        for a, b in (5.0, 0.9), (20.0, -0.5), (60.0, 0.2), (90.0, -0.1):
            index = client.attach_trial({"a": a, "b": b})
            client.complete_trial(index, {"loss": loss({"a": a, "b": b})})
        found.append(advance(client, 2))
        assert live_run(client).options.preset == "paper"
    assert found[0] == found[1]
