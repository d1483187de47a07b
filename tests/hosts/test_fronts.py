import math

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState

from botorch_mambo.ax._parameters import InexpressibleError
from botorch_mambo.ax._translation import Translation
from botorch_mambo.optuna import MamBOSampler
from tests.hosts.clients import advance, generators, live_run, loss, make_client, reloaded
from tests.hosts.studies import PLANE, ledger, new_study, points

DIRECTIONS = ["minimize", "maximize"]


def trade_off(trial):
    """The front has `b` at 0.8, and `a` from 0.2 to 0.7."""
    a, b = (trial.suggest_float(name, 0, 1) for name in "ab")
    return (a - 0.2) ** 2 + (b - 0.8) ** 2, -((a - 0.7) ** 2) - (b - 0.8) ** 2


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The search's stored state")
def test_a_study_with_two_directions_finds_its_front_across_a_restart():
    def count_and_span(seed):
        study = new_study(seed, directions=DIRECTIONS)
        study.optimize(trade_off, 25)
        study.sampler = MamBOSampler(seed + 1)
        study.optimize(trade_off, 25)
        a, b = points(study).T
        on_front = a[(np.abs(b - 0.8) < 0.02) & (a > 0.18) & (a < 0.72)]
        return len(on_front), np.ptp(on_front)

    count, span = np.median([count_and_span(seed) for seed in range(3)], 0)
    assert count >= 10 and span > 0.35


def test_a_trial_that_lacks_one_of_several_values():
    study = new_study(directions=DIRECTIONS)
    for values in [1, 5], [3, 9], [0, math.inf], None:
        study.tell(study.ask(PLANE), values, None if values else TrialState.PRUNED)
    known = ledger(study)
    assert known.table.value == pytest.approx([1, 3, np.nan, 3], nan_ok=True)
    assert known.metrics(["objective 1"])[0][[0, 1, 3], 0].tolist() == [5, 9, 5]


def test_five_directions_are_refused_before_any_call():
    study = optuna.create_study(directions=["minimize"] * 5, sampler=MamBOSampler(0))
    with pytest.raises(ValueError, match="5 `directions`.*at most 4"):
        study.ask(PLANE)


def test_axs_thresholds_are_the_reference():
    client = make_client(objective="size, -3 * loss, speed", constraints=["loss <= 9", "mass <= 2"])
    values = {"size": (5.0, 2.0), "loss": (1.0, 3.0), "speed": 4.0, "mass": 0.5}
    client.complete_trial(client.attach_trial({"a": 1.0, "b": 0.5}), values)
    client.complete_trial(client.attach_trial({"a": 2.0, "b": 0.5}), values)
    translation = Translation(client._experiment)
    problem, outcome = translation.problem, next(iter(translation.trials(None).values())).outcome
    expected = ("size", "maximize", None), ("loss", "minimize", 9), ("speed", "maximize", None)
    assert (problem.direction, problem.objectives, len(problem.limits)) == ("maximize", expected, 1)
    assert (outcome[:2], outcome.metrics["loss"], len(outcome.metrics)) == ((5, 2), (1, 3), 3)
    with pytest.raises(InexpressibleError):
        Translation(make_client(objective="u, v, w, x, y")._experiment)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The search's stored state")
@pytest.mark.filterwarnings("ignore:Passing `metric` to OutcomeConstraint")  # in Ax's own loader
def test_ax_searches_for_the_front_within_its_thresholds(tmp_path):
    def measure(p):
        return {"loss": loss(p), "size": p["a"]}  # The front has `b` at 0.4, and `a` from 30.

    client, found = make_client(objective="-loss, size", constraints=["size >= 60"]), []
    advance(client, 14, measure)
    for turn in range(10):
        found += advance(client, 3, measure)
        client = reloaded(client, tmp_path) if turn == 4 else client
    assert set(generators(client)[14:]) == {"MamBO"}
    assert live_run(client).goal.reference == {"loss": None, "size": 60}
    on_front = [p["a"] for p in found if abs(p["b"] - 0.4) < 0.1 and p["a"] > 58]
    assert len(on_front) >= 8 and np.ptp(on_front) > 20
    client.configure_optimization("-loss, size")  # Ax's own frontier needs all thresholds or none.
    assert len(client.get_pareto_frontier()) > 3
