import math
import random
from functools import partial

import numpy as np
import optuna
import pytest
import torch
from optuna.distributions import FloatDistribution, IntDistribution
from optuna.samplers import PartialFixedSampler
from optuna.testing import pytest_samplers

from botorch_mambo.optuna import MamBOSampler, _attributes
from botorch_mambo.optuna._parameters import search_space_of
from tests.hosts.studies import PLANE, bowl, ledger, new_study, points


@pytest.mark.slow
class TestOptunasOwnCases(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return partial(MamBOSampler, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_it_finds_the_optimum_of_every_kind_of_parameter(direction, sign):
    def objective(trial):
        return sign * (
            (math.log10(trial.suggest_float("rate", 1e-5, 1, log=True)) + 4) ** 2
            + (trial.suggest_int("width", 10, 90, step=10) - 30) ** 2 / 800
            + (trial.suggest_float("share", 0.1, 0.9, step=0.1) - 0.7) ** 2
            + 2 * (trial.suggest_categorical("kind", [None, "x", 1.5]) != "x")
            + trial.suggest_int("one", 0, 0)
        )

    study = new_study(direction=direction)
    study.optimize(objective, 40)
    assert sign * study.best_value < 0.5
    known = ledger(study)
    assert len(known.calls) == 40 and known.count("added") == 1  # All others were its proposals.


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
def test_a_seed_fixes_the_study_and_global_streams_are_left_alone(preset):
    def streams():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, studies = streams(), [new_study(seed, preset) for seed in (0, 0, 1)]
    for study in studies:
        study.optimize(bowl, 9)
    first, same, other = map(points, studies)
    assert (first == same).all() and (first != other).any() and streams() == before


def test_it_takes_over_from_another_sampler_and_serves_a_second_study():
    sampler = MamBOSampler(0)
    for seed in (0, 1):
        study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed), study_name="s")
        study.optimize(bowl, 12)
        study.sampler = sampler
        known = ledger(study)
        assert known.table.value.tolist() == [trial.value for trial in study.trials[:12]]
        assert not known.count("initial")


@pytest.mark.slow
def test_conditional_parameters_are_searched_too():
    def objective(trial):
        if trial.suggest_categorical("branch", ["bowl", "slope"]) == "bowl":
            return bowl(trial)
        return 1 + trial.suggest_float("c", 0, 1)

    study = new_study()
    study.enqueue_trial({"branch": "slope"})
    study.enqueue_trial({"branch": "bowl"})
    study.optimize(objective, 35)
    known = ledger(study)
    assert study.best_value < 0.02
    assert known.matrix.shape[1] == 4 and known.count("added") == 1


def test_a_trial_counts_where_it_ran_and_not_where_it_was_proposed():
    study = new_study()
    study.optimize(bowl, 7)
    study.enqueue_trial({"b": 0.123})
    study.optimize(bowl, 2)
    ran, known, loop = points(study), ledger(study), study.sampler._loop
    assert (known.rows(known.table.point) == ran).all() and ran[7, 1] == 0.123
    assert sum(map(len, known.open_slots.values())) == 1 + len(loop._planned)


def test_ranges_that_change():
    def space(*distributions):
        trials = [
            optuna.create_trial(params={"n": each.low}, distributions={"n": each}, value=0)
            for each in distributions
        ]
        return search_space_of(trials)["n"]

    wide, high, low = IntDistribution(0, 9), IntDistribution(20, 30, step=5), IntDistribution(2, 4)
    assert space(wide, wide, high) == high
    assert space(wide, high, low) == IntDistribution(0, 30)
    assert space(wide, high, *[low] * 20) == low

    def objective(trial):
        a = trial.suggest_float("a", 0, 1)
        return (a - 0.6) ** 2 + trial.suggest_float("b", a, 2)

    study = new_study()
    study.optimize(objective, 12)
    assert (np.diff(points(study)) >= 0).all()


@pytest.mark.parametrize(
    "options", [{"seed": -1}, {"n_startup_trials": 1}, {"preset": "fast"}, {"device": "abacus"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        MamBOSampler(**options)


def separable(a, b, c):
    return (a - 0.3) ** 2 + (b - 0.8) ** 2 + (c - 0.2) ** 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize("how", ["equal ends", "wrapped", "enqueued", "no longer asked for"])
def test_a_parameter_pinned_midway_leaves_the_others_to_the_search(how):
    def objective(trial, c=(0, 1)):
        a, b = (trial.suggest_float(name, 0, 1) for name in "ab")
        c = trial.suggest_float("c", *c) if c else 0.9
        return separable(a - 0.3 * (c - 0.2), b, c)  # The pin moves the best `a`.

    study = new_study()
    study.optimize(objective, 14)
    if how == "wrapped":
        study.sampler = PartialFixedSampler({"c": 0.9}, study.sampler)
    for _ in range(24 * (how == "enqueued")):
        study.enqueue_trial({"c": 0.9})
    ends = {"equal ends": (0.9, 0.9), "no longer asked for": None}.get(how, (0, 1))
    study.optimize(partial(objective, c=ends), 24)
    assert min(trial.value for trial in study.trials[14:]) == pytest.approx(0.49, abs=1e-4)


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning", "ignore:Fixed param")
def test_a_pin_outside_the_range_becomes_the_space():
    study = new_study()
    study.optimize(bowl, 7)
    study.sampler = PartialFixedSampler({"b": 1.5}, sampler := study.sampler)
    study.optimize(bowl, 4)
    run = sampler._loop._run
    assert run.space.contains(points(study)).tolist() == 7 * [False] + 4 * [True]
    assert points(study)[-1].tolist() in run.ledger.matrix.tolist()


def test_a_value_given_for_one_trial_keeps_the_search_and_is_planned_for():
    study = new_study()
    study.optimize(bowl, 8)
    loop = study.sampler._loop
    study.enqueue_trial({"b": 0.123})
    study.optimize(bowl, 2)
    assert _attributes.proposal_for(study.trials[8])["b"] == 0.123
    assert study.sampler._loop is loop


def test_a_range_that_shuts_the_best_trial_out_is_entered_at_the_nearest_point():
    study = new_study()
    study.optimize(bowl, 8)
    best = study.best_params
    for _ in range(2):
        study.tell(study.ask(PLANE | {"a": FloatDistribution(0.7, 1)}), 1.0)
    assert study.trials[-1].params == best | {"a": 0.7}


def test_jobs_with_one_seed_draw_different_values_of_a_new_parameter():
    study = new_study()
    study.ask(), study.ask()
    first, second = (
        MamBOSampler(0).sample_independent(study, trial, "a", PLANE["a"]) for trial in study.trials
    )
    assert first != second
