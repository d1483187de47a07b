import gc
import itertools
import multiprocessing
import os
import resource
import shutil
import signal
import sqlite3
import threading
import time
from contextlib import closing
from pathlib import PureWindowsPath

import numpy as np
import pytest
from botorch.exceptions import BotorchWarning

from botorch_mambo import MamBO, StorageError, load_result
from botorch_mambo.loop._mambo import OpenLoop
from botorch_mambo.loop._storage.run_file import _explained, uri_of
from tests.helpers import BOX, SAMPLES, drive, noisy_bowl, run, trace

# Children start from a server that has imported torch once.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["tests.helpers"])


def in_child(function, *arguments):
    child = CONTEXT.Process(target=function, args=arguments)
    child.start()
    child.join(120)
    return child.exitcode


def stored_calls(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("SELECT count(*) FROM calls").fetchone()[0]


def rows_of(path, table, width):
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database:
        return [row[:width] for row in database.execute(f"SELECT * FROM {table}")]


def run_until_killed(path, call, delay):
    calls = itertools.count(1)

    def objective(x, seed):
        if next(calls) == call:
            timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGKILL))
            timer.start()
            if not delay:
                timer.join()
        with open(path.with_suffix(".log"), "a") as log:
            log.write(".")
        return noisy_bowl(x, seed)

    run(objective, budget=70, storage=path, refit_every=2)


@pytest.mark.slow
def test_a_run_killed_again_and_again_matches_an_unbroken_one(path):
    """Kills land inside calls and, with a delay, inside fits, searches and writes."""
    delays = [0, 0.001, 0, 0.002, 0, 0.004, 0.01, 0, 0.02, 0.04, 0, 0.08, 0.003, 0]
    for kills, delay in enumerate(delays, 1):
        assert in_child(run_until_killed, path, 1 + kills % 4, delay) == -signal.SIGKILL
        made = len(path.with_suffix(".log").read_text())
        assert made - sum(map(bool, delays[:kills])) <= stored_calls(path) <= made
    resumed = run(budget=70, storage=path, refit_every=2)
    unbroken = run(budget=70, refit_every=2)
    assert trace(resumed) == trace(unbroken)
    assert (resumed.mean, resumed.sem) == (unbroken.mean, unbroken.sem)


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"model_options": {"max_rows": 12}}])
@pytest.mark.slow
def test_other_models_resume_exactly_too(path, options):
    for stop in (7, 19, 11):
        calls = itertools.count(1)
        run(budget=60, storage=path, callback=lambda e, c=calls, s=stop: next(c) == s, **options)
    assert trace(run(budget=60, storage=path, seed=None, **options)) == trace(
        run(budget=60, **options)
    )


def test_a_finished_run_spends_nothing_and_a_larger_budget_extends_it(path):
    first = run(storage=path)
    again = run(lambda x: pytest.fail("called"), storage=path)
    assert (trace(again), again.mean) == (trace(first), first.mean)
    longer = run(budget=45, storage=path)
    assert trace(longer)[:30] == trace(first) and longer.n_evaluations == 45


def test_unanswered_requests_are_reissued_and_data_is_added_once(path):
    def script():
        loop = MamBO(BOX, "maximize", storage=path, replications=3)
        loop.add([[0.1, 0.2, 0.3]], [5.0])
        return loop

    with script() as loop:
        first, second = loop.ask(2)
        loop.tell(first, [0.0, None])
    with script() as loop:
        again = loop.ask()
        assert [(r.id, r.seeds) for r in again] == [
            (first.id, first.seeds[2:]),
            (second.id, second.seeds),
        ]
        assert again[1].x.tolist() == second.x.tolist()
        np.testing.assert_equal([e.value for e in loop.result().history], [5, 0, np.nan])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The bytes of a short run."""
    run(budget=14, storage=(path := tmp_path_factory.mktemp("finished") / "run.db"))
    return path.read_bytes()


def assert_refused(path, message, **arguments):
    before = path.read_bytes()
    with pytest.raises(StorageError, match=message):
        MamBO(**({"bounds": BOX, "storage": path} | arguments))
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "other", [{"bounds": [(0, 2)] * 3}, {"direction": "maximize"}, {"seed": 5}, {"integer": [0]}]
)
def test_another_problem_is_refused(path, finished, other):
    path.write_bytes(finished)
    assert_refused(path, f"other `{next(iter(other))}`", **other)
    assert run(budget=14, storage=path).n_evaluations == 14


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 5", "format 5.*Upgrade"),
        ("PRAGMA application_id = 7", "another program"),
        ("UPDATE calls SET value = 1 WHERE id = 3", "damaged"),
        ("UPDATE calls SET sem = 1 WHERE id = 3", "damaged"),
        ("DELETE FROM requests WHERE id = 2", "damaged"),
        ("DELETE FROM settings", "damaged"),
        ("DROP TABLE points", "damaged"),
    ],
)
def test_foreign_newer_and_edited_files_are_refused(path, finished, statement, message):
    path.write_bytes(finished)
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute(statement)
    assert_refused(path, message)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[: len(data) // 2],
        lambda data: data[:5000] + b"\xff" * 8000 + data[13000:],
        lambda data: b"x,y\n1,2\n",
        lambda data: b"\n",
    ],
)
def test_damaged_files_are_refused(path, finished, damage):
    path.write_bytes(damage(finished))
    assert_refused(path, "damaged")


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(StorageError, match="folder"):
        MamBO(BOX, storage=tmp_path / "absent" / "run.db")


def expect_a_lock(path):
    with pytest.raises(StorageError, match="in use"):
        MamBO(BOX, storage=path)


@pytest.mark.slow
def test_a_second_writer_is_refused(path):
    with MamBO(BOX, storage=path) as loop:
        shutil.copytree(path.parent, path.parent / "copy", ignore=lambda *_: ["copy"])
        (link := path.with_name("link.db")).symlink_to(path)
        expect_a_lock(link)
        assert in_child(expect_a_lock, path) == 0
        drive(loop, asks=2)
    assert stored_calls(path) == loop.result().n_evaluations


def fill_the_disk(path):
    loop = drive(MamBO(BOX, storage=path, replications=2), asks=2)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size, limits[1]))
    with pytest.raises(StorageError, match="disk may be full"):
        loop.add(np.random.default_rng(0).random((2000, 3)), np.zeros(2000))
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    loop.close()


@pytest.mark.slow
def test_a_full_disk_loses_nothing(path):
    assert in_child(fill_the_disk, path) == 0
    assert stored_calls(path) == 2004


def test_format_1_sample_opens_whole_and_goes_on(path):
    shutil.copy(SAMPLES / "run_v1.db", path)
    with OpenLoop(BOX, storage=path) as loop:
        history = loop.result().history
        assert len(history) == 21 and history[0].stage == "added" and np.isnan(history[-1].value)
        assert history[0].x.tolist() == [0.25, 0.5, 0.75] and history[0].value == 0.125
        assert loop.pending and loop.run.planner.state() is not None
        loop.add([0.25, 0.5, 0.75], [0.125])
    assert rows_of(path, "calls", 5) == rows_of(SAMPLES / "run_v1.db", "calls", 5)
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (4,)
    assert trace(run(budget=40, storage=path))[:21] == trace(loop.result())


def test_format_1_is_migrated_only_by_a_run_that_may_write(path):
    shutil.copy(SAMPLES / "run_v1.db", path)
    assert_refused(path, "other `common_seeds`", common_seeds=True)
    history = load_result(path).history
    assert path.read_bytes() == (SAMPLES / "run_v1.db").read_bytes()
    made = [e for e in history if e.stage != "added" and not np.isnan(e.value)]
    assert len(history) == 21 and [noisy_bowl(e.x, e.seed) for e in made] == [e.value for e in made]


def test_a_reader_that_holds_on_delays_values_but_loses_none(path, monkeypatch):
    monkeypatch.setattr("botorch_mambo.loop._storage.store._BRIEF_PATIENCE", 0.01)
    with MamBO(BOX, storage=path, replications=3) as loop:
        request = loop.ask()[0]
        with closing(sqlite3.connect(path, isolation_level=None)) as reader:
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM calls").fetchall()
            with pytest.warns(BotorchWarning, match="keeps .* locked"):
                loop.tell(request, 1.0)
        loop.tell(request, 2.0)
        assert stored_calls(path) == 2


def test_a_writer_that_gets_past_the_lock_replaces_nothing(path):
    first = MamBO(BOX, storage=path, replications=2)
    request = first.ask()[0]
    os.remove(f"{path}.lock")
    with MamBO(BOX, storage=path) as second:
        second.tell(request.id, 222.0)
    with pytest.raises(StorageError, match="written to by another run"):
        first.tell(request, 111.0)
    assert [e.value for e in load_result(path).history] == [222]
    assert [e.value for e in first.result().history] == [111]


def test_a_loop_that_is_dropped_unclosed_gives_up_its_lock(path):
    MamBO(BOX, storage=path).ask()
    gc.collect()
    assert not os.path.exists(f"{path}.lock")
    with MamBO(BOX, storage=path) as resumed:
        assert resumed.ask()[0].id == 0


def leave_an_orphan(path):
    loop = MamBO(BOX, storage=path)
    loop.ask()
    started, signal_start = os.pipe()
    if not os.fork():
        os.write(signal_start, b".")
        for _ in range(600):
            time.sleep(0.1)
            if path.with_suffix(".done").exists():
                break
        os._exit(0)
    os.read(started, 1)
    os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.slow
def test_a_forked_worker_that_outlives_its_driver_does_not_keep_the_lock(path):
    try:
        assert in_child(leave_an_orphan, path) == -signal.SIGKILL
        with MamBO(BOX, storage=path) as loop:
            assert len(loop.pending) == 1
    finally:
        path.with_suffix(".done").touch()


@pytest.mark.parametrize(
    ("name", "has_locks", "message"),
    [
        ("SQLITE_IOERR_LOCK", True, "locks do not work"),
        ("SQLITE_IOERR_RDLOCK", True, "locks do not work"),
        ("SQLITE_BUSY", False, "locks do not work"),
        ("SQLITE_BUSY", True, "another program"),
        ("SQLITE_IOERR_READ", True, "could not be read"),
        ("SQLITE_IOERR_WRITE", False, "disk may be full"),
    ],
)
def test_each_fault_of_a_file_system_is_named(name, has_locks, message):
    error = sqlite3.OperationalError()
    error.sqlite_errorname = name
    with pytest.raises(StorageError, match=message), _explained("run.db", has_locks):
        raise error


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (r"\\files\lab\my run.db", "file:////files/lab/my%20run.db"),
        (r"C:\runs\a#1.db", "file:///C:/runs/a%231.db"),
    ],
)
def test_a_windows_path_becomes_a_uri_without_a_host(path, uri):
    assert uri_of(PureWindowsPath(path)) == uri


def test_a_name_that_a_uri_must_escape(tmp_path):
    run(budget=6, storage=(path := tmp_path / "é 100%?#.db"))
    assert load_result(path).n_evaluations == 6
