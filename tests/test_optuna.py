import math
import pickle
import random
import shutil
from functools import partial

import numpy as np
import optuna
import pytest
import torch
from botorch.exceptions.warnings import BotorchWarning
from optuna.distributions import FloatDistribution, IntDistribution
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend
from optuna.testing import pytest_samplers
from optuna.trial import TrialState

from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._run import Plan, Run
from botorch_mambo.optuna import MamBOSampler, _attributes
from botorch_mambo.optuna._parameters import search_space_of
from tests.helpers import SAMPLES

PLANE = {"a": FloatDistribution(0, 1), "b": FloatDistribution(0, 1)}


class TestOptunasOwnCases(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.SingleOnlySamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return partial(MamBOSampler, 0)


def bowl(trial):
    return (trial.suggest_float("a", 0, 1) - 0.3) ** 2 + (trial.suggest_float("b", 0, 1) - 0.8) ** 2


def new_study(seed=0, preset="adaptive", **options):
    sampler = MamBOSampler(seed, n_startup_trials=6, preset=preset)
    return optuna.create_study(sampler=sampler, study_name="s", load_if_exists=True, **options)


def ledger(study):
    """What the search knows, once it has caught up with the study."""
    study.ask().suggest_float("a", 0, 1)
    return study.sampler._live.loop._run.ledger


def points(study):
    return np.array([[trial.params["a"], trial.params["b"]] for trial in study.trials])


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


@pytest.mark.filterwarnings("error:The search's stored state")
@pytest.mark.parametrize("how", ["sqlite", "pickle"])
def test_a_stored_study_goes_on_as_if_it_had_not_stopped(how, tmp_path, monkeypatch):
    monkeypatch.setattr(_attributes, "_PIECE_LENGTH", 700)
    storage = f"sqlite:///{tmp_path / 'study.db'}" if how == "sqlite" else None
    whole, parted = new_study(), new_study(storage=storage)
    for study in (whole, parted):
        study.optimize(bowl, 8)
        late = study.ask(PLANE)  # It finishes out of turn.
        study.optimize(bowl, 3)
        study.tell(late, 0.2)
        study.optimize(bowl, 1)
        study.ask(PLANE)
    parted = new_study(storage=storage) if storage else pickle.loads(pickle.dumps(parted))
    for study in (whole, parted):
        study.optimize(bowl, 3)
    assert points(parted) == pytest.approx(points(whole), abs=1e-4)
    assert [call[:3] for call in ledger(parted).calls[:13]] == [
        call[:3] for call in ledger(whole).calls[:13]
    ]


@pytest.mark.filterwarnings("error:The search's stored state")
def test_workers_share_a_journal_that_does_not_get_a_state_for_each_trial(tmp_path):
    def worker(seed):
        return new_study(seed, storage=JournalStorage(JournalFileBackend(str(tmp_path / "log"))))

    workers = worker(0), worker(1)
    for turn in range(23):
        workers[turn % 2].optimize(bowl, 1)
    assert (tmp_path / "log").read_text().count('"mambo:search"') == 1
    assert len(ledger(workers[0]).calls) == len(ledger(worker(2)).calls) == 23


@pytest.mark.filterwarnings("error:The search's stored state")
def test_the_sample_study_opens_and_its_search_goes_on(tmp_path):
    study = new_study(storage=f"sqlite:///{shutil.copy(SAMPLES / 'optuna_v1.db', tmp_path)}")
    assert len(ledger(study).calls) == 14
    assert study.sampler._live.loop._run.planner.searcher.search.regions[0]._state.probed > 1


def test_the_live_loop_is_kept(monkeypatch):
    monkeypatch.setattr(Planner, "restore", lambda *_: pytest.fail("rebuilt"))
    study = new_study()
    study.optimize(bowl, 10)
    assert ledger(study).count("added") == 1


def test_a_damaged_state_warns_and_loses_no_trial():
    study = new_study()
    study.optimize(bowl, 8)
    study._storage.set_study_system_attr(study._study_id, "mambo:search:0", "bm90IGEgZmlsZQ==")
    study.sampler = MamBOSampler(0)
    with pytest.warns(BotorchWarning, match="starts again from the best trial"):
        assert len(ledger(study).calls) == 8


def test_it_takes_over_from_another_sampler_and_serves_a_second_study():
    sampler = MamBOSampler(0)
    for seed in (0, 1):
        study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed), study_name="s")
        study.optimize(bowl, 12)
        study.sampler = sampler
        known = ledger(study)
        assert known.table.value.tolist() == [trial.value for trial in study.trials[:12]]
        assert not known.count("initial")


def test_running_failed_and_pruned_trials():
    study = new_study()
    study.optimize(bowl, 7)
    failed, pruned, endless, running = (study.ask(PLANE) for _ in range(4))
    study.ask()  # It has asked for nothing, so there is nothing to know.
    study.tell(failed, state=TrialState.FAIL)
    pruned.report(-100.0, 1)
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


def test_threads_share_one_search():
    study = new_study()
    study.optimize(bowl, 1)
    study.optimize(bowl, 15, n_jobs=3)
    known = ledger(study)
    assert sorted(known.table.value) == sorted(trial.value for trial in study.trials[:16])
    assert known.count("added") == 1 and len(known.points) >= 6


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
    assert known.matrix.shape[1] == 4 and known.count("added") == 2


def test_a_trial_counts_where_it_ran_and_not_where_it_was_proposed():
    study = new_study()
    study.optimize(bowl, 7)
    study.enqueue_trial({"b": 0.123})
    study.optimize(bowl, 2)
    ran, known, loop = points(study), ledger(study), study.sampler._live.loop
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


def test_constraints_become_limits():
    def objective(trial):
        trial.set_constraint("size", 0.5 - trial.suggest_float("a", 0, 1))
        return bowl(trial)

    study = new_study()
    study.optimize(objective, 8)
    sizes, _ = ledger(study).metrics(["constraint size"])
    assert sizes[:, 0].tolist() == [0.5 - trial.params["a"] for trial in study.trials[:8]]
    limits = study.sampler._live.loop._run.goal.description()["limits"]
    assert limits == {"constraint size": [None, 0.0]}


def test_replications_become_trials_and_outlast_a_restart(monkeypatch):
    study = new_study()
    study.optimize(bowl, 1)
    steps = [(np.array([0.1, 0.2]), 1, "search", None), (np.array([0.3, 0.4]), 3, "search", None)]
    monkeypatch.setattr(Run, "plan", lambda *_: Plan(steps))
    study.optimize(bowl, 2)
    monkeypatch.setattr(Run, "plan", lambda *_: pytest.fail("planned again"))
    study.sampler = MamBOSampler(0)
    study.optimize(bowl, 2)
    assert points(study)[1:].tolist() == [[0.1, 0.2]] + 3 * [[0.3, 0.4]]


@pytest.mark.parametrize(
    "options", [{"seed": -1}, {"n_startup_trials": 1}, {"preset": "fast"}, {"device": "abacus"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        MamBOSampler(**options)
