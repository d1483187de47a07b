import numpy as np
import pytest
from ax import ChoiceParameterConfig, RangeParameterConfig
from ax.api.configs import DerivedParameterConfig
from ax.core.parameter import ParameterType, RangeParameter
from ax.exceptions.core import SearchSpaceExhausted
from botorch.exceptions.errors import CandidateGenerationError
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.ax import _node, attach_replications, mambo_generation_strategy
from botorch_mambo.ax._parameters import InexpressibleError
from botorch_mambo.ax._translation import Translation
from botorch_mambo.loop._data.ledger import Step
from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._run import Plan, Run
from tests.hosts.clients import (
    PLANE,
    advance,
    generators,
    live_run,
    loss,
    make_client,
    reloaded,
    surrogate,
)


@pytest.mark.slow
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
    assert run.space.box.log_scale.sum() == 1 and list(run.space.box.choices) == [5, 6]
    assert run.ledger.count("added") == 14  # Its own proposals came back as they went out.
    edge = np.array([[a, 0, 0.01, 4, 2, 0, 0, 0] for a in (29.9, 30.1)])  # `width` is 30.
    assert run.space.contains(edge).tolist() == [True, False]


def test_sums_of_metrics_with_their_sems_and_limits():
    client = make_client(objective="2 * gain - loss", constraints=["size >= 1", "size <= 3"])
    values = {"gain": (5.0, 2.0), "loss": (1.0, 3.0), "size": 2.5}
    client.complete_trial(client.attach_trial({"a": 1.0, "b": 0.5}), values)
    translation = Translation(client._experiment)
    ((x, outcome, *_),) = translation.trials(None).values()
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
        return Plan([Step(np.array(list(x)), count, "search") for x, count in next(plans)])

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


@pytest.mark.slow
def test_a_parameter_fixed_outside_its_range_is_refused_as_by_ax():
    client = make_client()
    advance(client, 14)
    advance(client, 1)
    with pytest.raises(CandidateGenerationError, match="bounds"):
        advance(client, 1, a=120.0)
    advance(client, 1)
    assert generators(client)[14:] == ["MamBO", "MamBO"]


def test_relative_constraints_and_dependent_parameters_are_left_to_the_acquisitions():
    relative = make_client()
    relative.attach_baseline({"a": 1.0, "b": 0.0})
    relative.configure_optimization("-loss", ["size <= 1.1 * baseline"])
    switch = ChoiceParameterConfig("on", [False, True], "bool", True, {True: ["b"]})
    for client in relative, make_client([*PLANE, switch]):
        with pytest.raises(InexpressibleError):
            Translation(client._experiment)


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
        assert live_run(client).config.preset.name == "paper"
    assert found[0] == found[1]


STEPPED = [RangeParameterConfig("a", (0.0, 1.0), "float", step_size=0.1), PLANE[1]]


def attach(client, value, **parameters):
    client.complete_trial(index := client.attach_trial(parameters), {"loss": value})
    return index


def test_values_typed_on_a_stepped_range_have_their_place_on_it():
    client = make_client(STEPPED)
    for a in 0.3, 0.7, float(np.float32(0.6)), 0.35, 1.2, -0.1:
        attach(client, a, a=a, b=0.0)
    places = [trial.x[0] for trial in Translation(client._experiment).trials(None).values()]
    assert places[:3] == [3, 7, 6] and places[3:] == pytest.approx([3.5, 12, -1])
    assert {round(p["a"], 3) for p in attach_replications(client, 9).values()} == {0.3, 0.6, 0.7}


def test_no_trial_is_left_out_without_a_word():
    grade = ChoiceParameterConfig("grade", ["low", "mid", "high"], "str", is_ordered=True)
    share = ChoiceParameterConfig("share", [0.1, 0.1 + 0.2, 0.7], "float", is_ordered=False)
    client = make_client([*PLANE, grade, share])
    advance(client, 14)
    attach(client, 1.0, a=1.0, b=0.0, grade="retired", share=0.3)
    advance(client, 1)
    ledger = live_run(client).ledger
    grade, share = ledger.rows(ledger.table.point)[14, 2:]
    assert ledger.table.value[14] == 1 and grade < 0 and share == 1
    client._experiment.search_space.add_parameter(RangeParameter("c", ParameterType.FLOAT, 0, 1))
    with pytest.warns(BotorchWarning, match="'c'.*`backfill_value`"):
        Translation(client._experiment).trials(None)


def test_a_range_with_digits_is_searched_on_its_steps():
    client = make_client()
    client._experiment.search_space["b"].set_digits(1)
    advance(client, 14)
    found = [p["b"] for _ in range(3) for p in advance(client, 1)]
    assert generators(client)[14:] == ["MamBO"] * 3 and found == [round(b, 1) for b in found]
    ledger = live_run(client).ledger
    assert ledger.count("added") == 14 and set(ledger.matrix[14:, 1]) >= set(found)


@pytest.mark.parametrize("how", ["abandoned", "early_stopped"])
def test_an_arm_that_was_given_up_is_never_suggested_again(how, tmp_path):
    client = make_client([RangeParameterConfig("a", (0, 4), "int")])
    client.set_generation_strategy(mambo_generation_strategy(initial_trials=2, seed=0))
    first = advance(client, 2, lambda p: {"loss": float(p["a"])})
    for a in set(range(5)) - {p["a"] for p in first}:
        attach(client, float(a), a=a)
    given_up = []
    for turn in range(5):
        ((index, found),) = client.get_next_trials(1).items()
        assert found not in given_up
        given_up.append(found)
        client.attach_data(index, {"loss": float(found["a"])})
        getattr(client, f"mark_trial_{how}")(index)
        client = reloaded(client, tmp_path) if turn == 2 else client
    with pytest.raises(SearchSpaceExhausted, match="Widen"):
        client.get_next_trials(1)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_early_stopped_trial_counts_with_the_value_that_it_was_heading_for(sign):
    client = make_client(objective="-loss" if sign > 0 else "loss")
    for final, epochs in (1.0, 3), (4.0, 3), (3.0, 1), (6.0, 2):
        index = client.attach_trial({"a": final, "b": 0.0})
        for epoch in range(1, epochs + 1):
            client.attach_data(index, {"loss": sign * final * 3 / epoch}, progression=epoch)
        client.complete_trial(index) if epochs == 3 else client.mark_trial_early_stopped(index)
    trials = Translation(client._experiment).trials(None).values()
    assert [sign * trial.outcome.value for trial in trials] == pytest.approx([1, 4, 3, 6])


def test_a_parameter_fixed_for_one_request_is_pinned_in_the_search():
    client = make_client(STEPPED, parameter_constraints=["a + b <= 0.5"])
    advance(client, 14)
    advance(client, 1)
    run, found = live_run(client), advance(client, 3, a=0.7)
    assert all(p["a"] == 0.7 and p["b"] <= -0.2 + 1e-9 for p in found)
    advance(client, 1)
    assert generators(client)[14:] == ["MamBO"] * 5 and live_run(client) is run
    assert run.ledger.count("added") == 14  # They came back as they went out.


@pytest.mark.slow
def test_a_parameter_that_stays_fixed_leaves_the_others_to_the_search():
    def measure(p):
        return {"loss": loss(p | {"b": p["b"] + p["a"] / 100 - 0.3})}  # `a` moves the best `b`.

    def least_error(seed):
        client = make_client(seed=seed)
        for count in (14, 2, 2, 2):
            advance(client, count, measure)
        found = [advance(client, 1, measure, a=90.0)[0] for _ in range(14)]
        assert {p["a"] for p in found} == {90} and set(generators(client)[14:]) == {"MamBO"}
        return min(abs(p["b"] + 0.2) for p in found)

    assert np.median([least_error(seed) for seed in range(3)]) < 0.005
