import pickle
import pickletools
import shutil
import sys
import zipfile

import numpy as np
import pytest
from botorch.exceptions.warnings import BotorchWarning
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend

from botorch_mambo.loop._data.ledger import Step
from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._run import Plan, Run
from botorch_mambo.optuna import MamBOSampler, _attributes
from tests.helpers import SAMPLES, python
from tests.hosts.studies import PLANE, bowl, ledger, new_study, points


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The search's stored state")
def test_workers_share_a_journal_that_does_not_get_a_state_for_each_trial(tmp_path):
    def worker(seed):
        return new_study(seed, storage=JournalStorage(JournalFileBackend(str(tmp_path / "log"))))

    workers = worker(0), worker(1)
    for turn in range(23):
        workers[turn % 2].optimize(bowl, 1)
    assert (tmp_path / "log").read_text().count('"mambo:search"') == 2  # the first, and trial 20's
    assert len(ledger(workers[0]).calls) == len(ledger(worker(2)).calls) == 23


@pytest.mark.filterwarnings("error:The search's stored state")
def test_the_sample_study_opens_and_its_search_goes_on(tmp_path):
    study = new_study(storage=f"sqlite:///{shutil.copy(SAMPLES / 'optuna_v1.db', tmp_path)}")
    known = ledger(study)
    assert sorted(known.table.value) == sorted(t.value for t in study.trials if t.value is not None)
    assert len(known.calls) == 14
    assert not np.isnan(known.orders[-3].best)  # Only the stored state holds that.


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


def test_threads_share_one_search():
    study = new_study()
    study.optimize(bowl, 1)
    study.optimize(bowl, 15, n_jobs=3)
    known = ledger(study)
    assert sorted(known.table.value) == sorted(trial.value for trial in study.trials[:16])
    assert known.count("added") == 1 and len(known.points) >= 6


def test_replications_become_trials_and_outlast_a_restart(monkeypatch):
    study = new_study()
    study.optimize(bowl, 1)
    steps = [Step(np.array([0.1, 0.2]), 1, "search"), Step(np.array([0.3, 0.4]), 3, "search")]
    monkeypatch.setattr(Run, "plan", lambda *_: Plan(steps))
    study.optimize(bowl, 2)
    monkeypatch.setattr(Run, "plan", lambda *_: pytest.fail("planned again"))
    study.sampler = MamBOSampler(0)
    study.optimize(bowl, 2)
    assert points(study)[1:].tolist() == [[0.1, 0.2]] + 3 * [[0.3, 0.4]]


def region(study):
    return study.sampler._loop._run.planner.searcher.search.regions[0]


@pytest.mark.slow
def test_the_trials_alone_are_enough_to_go_on():
    studies = [new_study(seed) for seed in range(5)]
    for seed, study in enumerate(studies):
        study._storage.set_study_system_attr = lambda *_: None
        for _ in range(22):
            study.sampler = MamBOSampler(seed, n_startup_trials=6)
            study.optimize(bowl, 1)
        assert len(np.unique(points(study), axis=0)) >= 18
    assert np.median([study.best_value for study in studies]) < 1e-5


def test_another_workers_trials_count_as_the_searchs_own():
    first = new_study()
    first.optimize(bowl, 9)
    second = new_study(1, storage=first._storage)
    second.optimize(bowl, 1)
    first.optimize(bowl, 6)
    before = region(second).age
    ledger(first), ledger(second)
    assert region(second).age == pytest.approx(region(first).age, abs=1)
    assert region(second).age >= before + 3


@pytest.mark.parametrize("trials", [1, 10])
def test_workers_that_plan_at_the_same_time_take_different_points(trials, monkeypatch):
    study, plan = new_study(), Run.plan
    study.optimize(bowl, trials)
    while study.sampler._loop and study.sampler._loop._planned:
        study.optimize(bowl, 1)

    def plan_while_another_does(*arguments):
        monkeypatch.setattr(Run, "plan", plan)
        for _ in range(2):  # The design has a point twice.
            new_study(storage=study._storage).ask(PLANE)
        return plan(*arguments)

    monkeypatch.setattr(Run, "plan", plan_while_another_does)
    ours = study.ask(PLANE).params
    assert ours not in [trial.params for trial in study.trials[-2:]]


@pytest.mark.filterwarnings("error:The search's stored state")
def test_a_state_is_read_whole_or_not_at_all(monkeypatch):
    monkeypatch.setattr(_attributes, "_PIECE_LENGTH", 1000)
    study, seen = new_study(), []
    study.optimize(bowl, 6)
    attributes, write = _attributes.StudyAttributes(study), study._storage.set_study_system_attr
    whole = [attributes.snapshot()]
    study._storage.set_study_system_attr = lambda *a: (
        write(*a),
        seen.append(attributes.snapshot()),
    )
    for _ in range(4):
        study.optimize(bowl, 1)
        whole.append(attributes.snapshot())
    assert None not in whole and set(seen) == {*whole[1:], None}
    write(study._study_id, "mambo:search:0", "0/9:AAAA")  # Its writer died there.
    assert len(ledger(new_study(storage=study._storage)).calls) == 10


@pytest.mark.filterwarnings("error:The search's stored state")
def test_a_state_written_since_the_trials_were_read_is_used(monkeypatch):
    study, snapshot = new_study(), _attributes.StudyAttributes.snapshot
    study.optimize(bowl, 6)

    def after_two_more_trials(attributes):
        monkeypatch.setattr(_attributes.StudyAttributes, "snapshot", snapshot)
        study.optimize(bowl, 2)
        return snapshot(attributes)

    monkeypatch.setattr(_attributes.StudyAttributes, "snapshot", after_two_more_trials)
    assert len(ledger(new_study(storage=study._storage)).calls) == 8


# Each job is forked, to save importing torch again.
CLUSTER = """
import multiprocessing, sys, warnings
import optuna
from optuna.storages.journal import JournalFileBackend, JournalStorage
from botorch_mambo.optuna import MamBOSampler

def objective(trial):
    return sum((trial.suggest_float(name, 0, 1) - 0.3) ** 2 for name in "ab")

def opened(path):
    is_journal = path.endswith("log")
    storage = JournalStorage(JournalFileBackend(path)) if is_journal else f"sqlite:///{path}"
    return optuna.create_study(
        storage=storage, study_name="s", sampler=MamBOSampler(0), load_if_exists=True
    )

def job(path):
    warnings.simplefilter("error", UserWarning)
    opened(path).optimize(objective, 1)

warm = optuna.create_study(sampler=MamBOSampler(0, n_startup_trials=2))
warm.optimize(objective, 8)
opened(sys.argv[1])
with multiprocessing.get_context("fork").Pool(3, maxtasksperchild=1) as pool:
    pool.map(job, 24 * [sys.argv[1]], chunksize=1)
values = [trial.value for trial in opened(sys.argv[1]).trials]
print(len(values), len(set(values)), min(values))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.parametrize("name", ["study.db", "journal.log"])
def test_a_cluster_with_a_new_process_for_each_trial(name, tmp_path):
    trials, distinct, best = map(float, python("-c", CLUSTER, tmp_path / name).split())
    assert trials == 24 and distinct >= 16 and best < 1e-3


def test_a_pickle_names_only_the_public_class():
    study = new_study(7, "paper")
    study.optimize(bowl, 3)
    pickled = pickle.dumps(study.sampler, protocol=2)
    names = [name for op, name, _ in pickletools.genops(pickled) if op.name == "GLOBAL"]
    assert names == ["botorch_mambo.optuna MamBOSampler"]
    assert pickle.loads(pickled)._settings == ("paper", 7, 6, "cpu")
    with pytest.raises(ValueError, match="upgrade"):
        study.sampler.__setstate__(study.sampler.__getstate__() | {"version": 2})


@pytest.mark.filterwarnings("error:The search's stored state")
@pytest.mark.parametrize("version", ["0.2", "v1"])
def test_the_sample_pickles_open_and_go_on(version):
    with zipfile.ZipFile(SAMPLES / f"optuna_pickles_{version}.zip") as archive:
        sampler, study = (pickle.loads(archive.read(name)) for name in ("sampler", "study"))
    assert sampler._settings == study.sampler._settings == ("adaptive", 3, 6, "cpu")
    values = [trial.value for trial in study.trials]
    study.optimize(bowl, 2)
    study.sampler = sampler
    known = ledger(study)
    assert known.table.value[:14].tolist() == values and len(known.calls) == 16
    assert not np.isnan(known.orders[10].best)  # Only the stored state holds that.
