"""Studies with a pruner."""

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState

from botorch_mambo.loop._hosted import Input, Problem
from botorch_mambo.loop._hosted.stand_ins import Curve, FinalValues
from botorch_mambo.optuna import MamBOSampler
from botorch_mambo.optuna._pruning import likely_to_be_cut
from tests.hosts.studies import PLANE, bowl, ledger, new_study, points


def add(study, reports, value=None):
    state = TrialState.PRUNED if value is None else TrialState.COMPLETE
    params = {"a": len(study.trials) / 30, "b": 0.5}
    study.add_trial(
        optuna.create_trial(
            state=state,
            value=value,
            params=params,
            distributions=PLANE,
            intermediate_values=dict(enumerate(reports)),
        )
    )


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_before_any_trial_completes_the_reports_rank_the_pruned_ones(direction, sign):
    study = new_study(direction=direction)
    for reports in [9, 3], [8, 2], [8.5], [12], []:
        add(study, [sign * each for each in reports])
    assert ledger(study).table.value.tolist() == [3, 2, 2.5, 6, 6]


def test_a_pruned_point_is_not_tried_again():
    def objective(trial):
        trial.report(bowl(trial) + np.random.default_rng(trial.number).normal(0, 0.1), 0)
        raise optuna.TrialPruned

    study = new_study()
    study.optimize(objective, 16)
    assert len(np.unique(points(study), axis=0)) == 16


def test_a_complete_trial_is_not_repeated_once_a_better_report_has_been_pruned():
    study = new_study()
    add(study, [5, 4, 3], 3), add(study, [2, 2, 1], 1), add(study, [2, 3, 1], 1)
    add(study, [4]), add(study, [1, 2.5])
    assert likely_to_be_cut(study.trials, 1) == {0, 2, 3, 4}


def test_a_study_goes_on_when_every_point_has_been_pruned():
    def objective(trial):
        trial.report(trial.suggest_int("n", 1, 3), 0)
        raise optuna.TrialPruned

    study = new_study()
    study.optimize(objective, 6)
    assert {trial.params["n"] for trial in study.trials[:3]} == {1, 2, 3}


def test_inputs_that_start_slowly_and_end_well_are_credited_for_it():
    """A high `a` lowers the first report and raises the final value. `b` raises both."""
    X = np.random.default_rng(0).random((40, 2))
    finals, early = X[:, 1] + X[:, 0] / 2, X[:, 1] - X[:, 0] / 2
    curves = [Curve(x, {0: early[i]}, None if i % 2 else finals[i]) for i, x in enumerate(X)]
    space = Problem((Input("a", 0, 1), Input("b", 0, 1)), "minimize").space(None)

    def error(values):
        return np.abs([values.of(each) for each in curves[1::2]] - finals[1::2]).mean()

    assert error(FinalValues(curves, space, 0)) < 0.5 * error(FinalValues(curves, None, 0))


@pytest.mark.filterwarnings("error:The search's stored state")
def test_a_new_sampler_gives_pruned_trials_the_same_values():
    study, generator = new_study(), np.random.default_rng(0)
    for i, value in enumerate(generator.random(19)):
        add(study, [value + generator.random()], None if i % 4 else value)
        if i in (5, 16, 18):
            trial = study.ask(PLANE)
            study.tell(trial, state=TrialState.FAIL)
    values = ledger(study).table.value
    study.sampler = MamBOSampler(5)
    assert ledger(study).table.value == pytest.approx(values, nan_ok=True)


@pytest.mark.parametrize(("given", "size"), [(None, 24), (6, 6)])
def test_the_default_design_grows_once_a_trial_is_pruned(given, size):
    study = optuna.create_study(sampler=MamBOSampler(0, n_startup_trials=given))
    add(study, [1], 1), add(study, [2])
    ledger(study)
    assert study.sampler._loop._run.config.design_size == size
