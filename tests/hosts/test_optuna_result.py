"""`MamBOSampler.result`, and values at the ends of their types."""

import math
import sys

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution, IntDistribution
from optuna.trial import TrialState

from botorch_mambo import ParetoResult
from botorch_mambo.optuna import MamBOSampler
from tests.hosts.studies import PLANE, bowl, new_study, points

MOST = sys.float_info.max


def random_study(objective, trials, **options):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0), **options)
    study.optimize(objective, trials)
    return study


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_the_answer_is_not_the_luckiest_trial(direction, sign):
    study = new_study(direction=direction)
    steady, lucky = {"a": 0.3, "b": 0.8}, {"a": 0.9, "b": 0.1}
    for point, values in (steady, [1.1, 0.9, 1.0, 1.2, 0.8]), (lucky, [0.5, 3.0, 3.5, 2.5, 3.0]):
        for value in values:
            trial = optuna.create_trial(params=point, distributions=PLANE, value=sign * value)
            study.add_trial(trial)
    result = study.sampler.result(study)
    assert (study.best_params, result.x, result.direction) == (lucky, steady, direction)
    assert abs(result.mean - sign) < 2 * result.sem < 2 and not result.metrics


def test_the_result_has_the_studys_own_values_and_only_real_outcomes():
    def objective(trial):
        trial.suggest_int("constant", 7, 7)
        value = trial.suggest_float("share", 0.1, 0.9, step=0.1)
        value += trial.suggest_int("width", 15, 95, step=10) / 100
        value += trial.suggest_float("rate", 1e-5, 1, log=True)
        value += trial.suggest_categorical("kind", [None, "x", 1, True, 2.5]) is None
        trial.set_constraint("size", 0.35 - trial.params["share"])
        if trial.number % 6 == 1:
            trial.report(-9, 0)
            raise optuna.TrialPruned
        return math.nan if trial.number == 2 else value

    study = random_study(objective, 18)
    study.ask().suggest_float("rate", 1e-5, 1, log=True)
    result = MamBOSampler(0).result(study)
    finished = study.get_trials(states=[TrialState.COMPLETE, TrialState.FAIL])
    for call, trial in zip(result.history, finished, strict=True):
        assert call.x == pytest.approx(trial.params)
        assert call.value == pytest.approx(trial.value or np.nan, nan_ok=True)
    assert result.x["share"] > 0.35 and isinstance(result.x["width"], int)
    assert list(result.metrics) == ["value", "size"] and result.feasibility > 0.5
    assert result.encode(study.best_params).shape == (1, 8)


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize("names", [None, ["cost", "gain"]])
def test_several_directions_give_the_studys_front(names):
    def objective(trial):
        a, b = (trial.suggest_float(name, 0, 1) for name in "ab")
        return a, a - b * b

    study = random_study(objective, 15, directions=["minimize", "maximize"])
    if names:
        study.set_metric_names(names)
    result = MamBOSampler(0).result(study)
    assert isinstance(result, ParetoResult)
    assert list(result.objectives) == (names or ["values_0", "values_1"])
    best = sorted(study.best_trials, key=lambda trial: trial.values)
    assert [point.x for point in result.front] == [trial.params for trial in best]


def test_a_result_changes_no_later_trial():
    studies = new_study(), new_study()
    for study in studies:
        study.optimize(bowl, 10)
    assert studies[0].sampler.result(studies[0]).n_evaluations == 10
    for study in studies:
        study.optimize(bowl, 2)
    assert np.array_equal(*map(points, studies))


def test_a_study_without_a_result_says_why():
    study = new_study()
    with pytest.raises(RuntimeError, match="no trial of `study` has completed"):
        study.sampler.result(study)
    study.optimize(lambda trial: trial.suggest_int("n", 1, 1), 1)
    with pytest.raises(RuntimeError, match="no parameter"):
        study.sampler.result(study)
    with pytest.raises(TypeError, match="`study`"):
        study.sampler.result(study.trials)


@pytest.mark.parametrize(
    "distribution",
    [
        IntDistribution(-(2**63) + 1, 2**63 - 1),
        IntDistribution(1, 2**64 - 1, log=True),
        IntDistribution(1, 2**63 - 1, step=2),
        IntDistribution(2**62 + 1, 2**62 + 5),
        FloatDistribution(-MOST, MOST),
        FloatDistribution(0, MOST),
        FloatDistribution(5e-324, MOST, log=True),
        FloatDistribution(0, 1e-320),
    ],
    ids=str,
)
def test_ranges_at_the_ends_of_their_types_are_kept(distribution):
    low, high = distribution.low, distribution.high
    study = optuna.create_study(sampler=MamBOSampler(0, n_startup_trials=4))
    for _ in range(12):
        trial = study.ask({"v": distribution, "a": PLANE["a"]})
        assert low <= (value := trial.params["v"]) <= high
        study.tell(trial, trial.params["a"] - abs(value / high))
    if 0 < float(high) - float(low) < math.inf:
        assert low <= study.sampler.result(study).x["v"] <= high


def test_the_largest_floats_as_values_reports_and_constraints():
    def objective(trial):
        value, a = bowl(trial), trial.params["a"]
        trial.set_constraint("c", MOST if a > 0.6 else -MOST if a < 0.2 else 0)
        trial.report(MOST if trial.number % 4 == 1 else value, 0)
        if trial.number % 4 == 1:
            raise optuna.TrialPruned
        return MOST if trial.params["b"] < 0.3 else value

    study = new_study()
    study.optimize(objective, 16)
    assert study.sampler.result(study).x["a"] <= 0.6
