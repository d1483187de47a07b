import math

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState

from botorch_mambo.loop._hosted.stand_ins import final_value
from botorch_mambo.optuna import MamBOSampler
from tests.hosts.studies import PLANE, bowl, ledger, new_study


def test_running_failed_and_pruned_trials():
    study = new_study()
    study.optimize(bowl, 7)
    failed, pruned, endless, running = (study.ask(PLANE) for _ in range(4))
    study.ask()  # It has asked for nothing, so there is nothing to know.
    study.tell(failed, state=TrialState.FAIL)
    pruned.report(-100.0, 1)  # No other trial shows what a report means.
    study.tell(pruned, state=TrialState.PRUNED)
    study.tell(endless, -math.inf)
    known = ledger(study)
    worst = max(trial.value for trial in study.trials[:7])
    assert known.table.value[7:] == pytest.approx([np.nan, worst, np.nan], nan_ok=True)
    awaited = [known.points[known.orders[i].point].tolist() for i in known.open_slots]
    assert list(running.params.values()) in awaited


def test_hyperband_does_not_hide_trials():
    def objective(trial):
        for step in range(4):
            trial.report(bowl(trial), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return bowl(trial)

    study = new_study(pruner=optuna.pruners.HyperbandPruner(1, 4, 2))
    study.optimize(objective, 14)
    assert study.get_trials(states=[TrialState.PRUNED]) and len(ledger(study).calls) == 14


def test_constraints_become_limits():
    def objective(trial):
        trial.set_constraint("size", 0.45 - trial.suggest_float("a", 0, 1))
        return bowl(trial)

    study = new_study()
    study.optimize(objective, 8)
    sizes, _ = ledger(study).metrics(["constraint size"])
    assert sizes[:, 0].tolist() == [0.45 - trial.params["a"] for trial in study.trials[:8]]
    limits = study.sampler._loop._run.goal.description()["limits"]
    assert limits == {"constraint size": [None, 0.0]}


@pytest.mark.parametrize(
    ("given", "read"),
    [
        ([0, 4e-9, 0, 8e-9, None], [-4e-9, 4e-9, -4e-9, 8e-9, -6e-9]),
        ([None, 3, None], [-3, 3, -3]),
        ([3, -math.inf], [3, -3]),
        ([-4, 0, 2, math.inf, -math.inf], [-4, -1, 2, 4, -8]),
        ([math.inf, -5, math.inf], [5, -5, 5]),
        ([None, None, 2, -1, None], [np.nan, np.nan, 2, -1, -0.5]),  # It was added midway.
    ],
)
def test_constraints_that_are_zero_unset_or_infinite_keep_their_side_of_the_limit(given, read):
    study = new_study()
    for i, value in enumerate(given):
        trial = optuna.create_trial(params={"a": i / 9}, distributions={"a": PLANE["a"]}, value=i)
        if value is not None:
            trial.set_constraint("c", value)
        study.add_trial(trial)
        known = ledger(study)  # Early stand-ins are mended as the scale becomes known.
    found = known.metrics(["constraint c"])[0][:, 0]
    assert found == pytest.approx(read, rel=1e-9, abs=0, nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("report", [lambda g: max(g, 0), lambda g: g if g > 0 else None])
def test_a_constraint_that_is_met_does_not_keep_the_search_from_the_optimum(report):
    def objective(trial):
        value = bowl(trial)
        if (excess := report(0.9 - sum(trial.params.values()))) is not None:
            trial.set_constraint("c", excess)
        return value

    studies = [new_study(seed) for seed in range(5)]
    for study in studies:
        study.optimize(objective, 26)
        assert study.sampler._loop.problem.limits
    assert np.median([study.best_value for study in studies]) < 1e-5


def test_constraints_func_is_taken_as_by_optunas_samplers():
    sampler = MamBOSampler(0, constraints_func=lambda trial: [0.45 - trial.params["a"], -1.0])
    study = optuna.create_study(sampler=sampler)
    study.optimize(bowl, 5)
    study.tell(study.ask(PLANE), state=TrialState.FAIL)
    sizes = [0.45 - trial.params["a"] for trial in study.trials[:5]]
    assert [trial.constraints for trial in study.trials] == [{"0": s, "1": -1} for s in sizes] + [
        {}
    ]
    assert ledger(study).metrics(["constraint 0"])[0][0, 0] == sizes[0]
    with pytest.raises(TypeError, match="`constraints_func`"):
        MamBOSampler(constraints_func=[0.0])
    study.sampler = MamBOSampler(constraints_func=lambda trial: [math.nan])
    with pytest.raises(ValueError, match="NaN"):
        study.optimize(bowl, 1)


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_a_pruned_trial_counts_with_the_value_that_its_curve_was_heading_for(direction, sign):
    study = new_study(direction=direction)
    # The final value, and the epochs run. The first is pruned before any trial is complete.
    runs = [(5.0, 1), (1.0, 3), (4.0, 3), (2.0, 3), (3.0, 2), (9.0, 1), (0.5, 2), (math.nan, 1)]
    for final, epochs in runs:
        trial = study.ask(PLANE)
        for epoch in range(epochs):
            trial.report(sign * (100 * final + 50 / (epoch + 1)), epoch)
        if epochs == 3:
            study.tell(trial, sign * final)
        else:
            study.tell(trial, state=TrialState.PRUNED)
    # None is taken to beat the best complete trial, and one that diverged has failed.
    assert ledger(study).table.value == pytest.approx([5, 1, 4, 2, 3, 9, 1, np.nan], nan_ok=True)


def test_reports_may_be_on_any_scale_that_rises_with_the_final_value():
    peers = [(math.exp(final), final) for final in np.linspace(0, 3, 31)]
    assert final_value(math.exp(1.234), peers, 1) == pytest.approx(1.234, abs=2e-3)
    assert final_value(7.0, [(5.0, 1.0)], 1) == 3
