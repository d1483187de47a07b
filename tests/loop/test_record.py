"""Each call keeps its start, duration, seed, strategy, error and texts."""

import io
import logging
import os
import pickle
import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from botorch.exceptions import BotorchWarning

from botorch_mambo import MamBO, load_result
from botorch_mambo._readers.history_frame import RECORD
from botorch_mambo.loop._results.history import has_failed, is_stale
from tests.helpers import BOX, SAMPLES, bowl, run
from tests.loop.test_resuming import DOSING

MESSAGE = "licence <server> down; DROP TABLE calls"


def simulate(x, seed):
    if x[2] > 0.7:
        raise OSError(MESSAGE)
    time.sleep(0.01)
    return {"cost": bowl(x), "folder": Path(f"runs/{seed}"), "solver": "näive"}


def record_of(history):
    return [(e.started, e.seconds, e.seed, e.error, e.strategy, e.texts) for e in history]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path, before = tmp_path_factory.mktemp("record") / "run.db", time.time()
    options = {"metric": "cost", "catch": OSError, "storage": path, "initial_points": 8}
    return run(simulate, budget=16, **options), path, before, time.time()


def test_each_call_has_its_record(stored):
    result, _, before, after = stored
    moments = [moment for e in result.history for moment in (e.started, e.started + e.seconds)]
    assert before < moments[0] and moments[-1] < after and (np.diff(moments) > -1e-4).all()
    for call in result.history:
        if call.x[2] > 0.7:
            assert (call.error, call.texts) == (f"OSError: {MESSAGE}", {})
        else:
            assert call.error is None and call.seconds >= 0.01
            assert call.texts == {"folder": str(Path(f"runs/{call.seed}")), "solver": "näive"}
        assert call.stage != "search" or call.strategy
    assert {call.error is None for call in result.history} == {True, False}


def test_the_record_outlives_the_file_and_a_pickle(stored):
    result, path, *_ = stored
    with MamBO(BOX, metric="cost", storage=path) as loop:
        pass
    copies = load_result(path), pickle.loads(pickle.dumps(loop)).result()
    for copy in (*copies, pickle.loads(pickle.dumps(result))):
        assert record_of(copy.history) == record_of(result.history)


def test_the_frame_shows_the_record_and_is_read_back_with_it(stored):
    history = stored[0].history
    frame = history.to_frame()
    assert list(frame)[9:] == ["cost", "folder", "solver", *RECORD]
    assert frame.seed.tolist() == [e.seed for e in history]
    assert frame.started[0].tz_localize("UTC").timestamp() == pytest.approx(
        history[0].started, rel=0, abs=1e-5
    )
    for data in (history, frame, pd.read_csv(io.StringIO(frame.to_csv()))):
        again = MamBO(BOX, metric="cost", data=data).result().history
        assert [(e.error, e.texts, [*e.metrics]) for e in again] == [
            (e.error, e.texts, ["cost"]) for e in history
        ]
        times = ([(e.started, e.seconds) for e in calls] for calls in (again, history))
        np.testing.assert_allclose(*times, rtol=0, atol=1e-5)


def test_a_frame_that_a_spreadsheet_has_restyled_gains_no_metrics(stored):
    frame = stored[0].history.to_frame().assign(started="01/02/2026").rename(columns=str.upper)
    with pytest.warns(BotorchWarning, match="'01/02/2026'.*ISO"):
        again = MamBO(BOX, metric="cost", data=frame).result().history
    assert {name for e in again for name in e.metrics} == {"cost"}
    assert [e.error for e in again] == [e.error for e in stored[0].history]


@pytest.mark.parametrize("name", RECORD)
def test_an_input_or_a_metric_keeps_its_column(name):
    loop = MamBO({name: (0, 1)})
    loop.add({name: 0.25}, 7)
    frame = loop.result().history.to_frame()
    assert frame[name].tolist() == [0.25] and f"{name}_" in frame
    loop = MamBO({"a": (0, 1)}, metric="cost")
    loop.tell(loop.ask()[0], {"cost": 1, name: 5})
    frame = loop.result().history.to_frame()
    assert frame[name].tolist() == [5] and f"{name}_" in frame
    (again,) = MamBO({"a": (0, 1)}, metric="cost", data=frame).result().history
    assert {key: pair[0] for key, pair in again.metrics.items()} == {"cost": 1, name: 5}


def test_a_told_call_counts_from_its_request_even_after_a_resume(path):
    before = time.time()
    with MamBO(BOX, storage=path) as loop:
        loop.add([0.1, 0.2, 0.3], 1.0)
        loop.ask()
    asked = time.time()
    time.sleep(0.02)
    with MamBO(BOX, storage=path) as loop:
        loop.tell(loop.pending[0], 2.0)
    added, told = loop.result().history
    assert np.isnan([added.started, added.seconds]).all()
    assert before <= told.started <= asked and 0.02 <= told.seconds <= time.time() - before


class Mute(Exception):
    def __str__(self):
        raise TypeError


@pytest.mark.parametrize(
    ("error", "text"),
    [
        (KeyError(), "KeyError"),
        (Mute(), "Mute"),
        (OSError(os.fsdecode(b"no \xff\x00")), "OSError: no \\udcff\x00"),
        (OSError("a" * 10**6 + "end"), "OSError: " + "a" * 4991 + " ... " + "a" * 4997 + "end"),
    ],
    ids=["empty", "mute", "not UTF-8", "long"],
)
def test_any_caught_error_is_stored_and_logged(error, text, path, caplog):
    def objective(x):
        if x[0] == 0.1:
            raise error
        return bowl(x)

    with caplog.at_level(logging.WARNING, "botorch_mambo"):
        run(objective, budget=4, x0=[0.1] * 3, deterministic=True, catch=Exception, storage=path)
    assert [e.error for e in load_result(path).history] == [text, None, None, None]
    assert caplog.messages == [f"A call of request 0 failed: {text}"]


SAMPLE = {"bounds": dict.fromkeys("ab", (0, 1)), "metric": "cost", "limits": {"wait": (None, 0.6)}}


def changing(p, seed):
    """The system behind the sample of format 4. Its added rows came from another."""
    if p["b"] > 0.85:
        raise OSError(MESSAGE)
    cost = 0.2 + (p["a"] - 0.6) ** 2 + (p["b"] - 0.6) ** 2
    noise = np.random.default_rng(seed).normal(0, 0.01)
    return {"cost": cost + noise, "wait": p["a"] / 2, "folder": f"runs/{seed}"}


def test_format_4_sample_opens_whole_and_goes_on(path):
    shutil.copy(SAMPLES / "run_v4.db", path)
    stored = load_result(path)
    added, made = stored.history[:13], stored.history[13:]
    assert stored.stop_reason == "converged" and stored.mean == pytest.approx(0.2, abs=0.05)
    assert all(map(is_stale, added[:12])) and not any(map(has_failed, added))
    assert np.isnan(added[12].value) and added[12].metrics["wait"][0] == 0.45
    assert {e.error for e in made} == {None, f"OSError: {MESSAGE}"}
    for call in made:
        assert call.started > 1e9 and 0 < call.seconds < 1
        if call.error is None:
            expected = changing(call.x, call.seed)
            assert (call.value, call.texts["folder"]) == (expected["cost"], expected["folder"])
    options = {"storage": path, "seed": None, "catch": OSError, **SAMPLE}
    assert len(run(changing, budget=200, tolerance=0.1, **options).history) == len(stored.history)
    later = run(changing, budget=len(made) + 4, **options).history
    np.testing.assert_equal(record_of(later[:-4]), record_of(stored.history))


def test_a_file_of_format_3_gains_the_record_and_keeps_its_rows(path):
    def rows(file):
        with closing(sqlite3.connect(file)) as database:
            version = database.execute("PRAGMA user_version").fetchone()[0]
            return version, database.execute("SELECT * FROM calls ORDER BY id").fetchall()

    version, before = rows(shutil.copy(SAMPLES / "run_v3.db", path))
    with MamBO(**DOSING, storage=path) as loop:
        loop.tell(loop.pending[0], {"cost": 1, "wait": 0.1, "folder": "old"})
        loop.ask()
        loop.tell(loop.ask()[0], {"cost": 1, "wait": 0.1, "folder": "new"})
    migrated, after = rows(path)
    assert (version, migrated) == (3, 4) and after[:-2] == [(*row, *[None] * 5) for row in before]
    *earlier, old, new = load_result(path).history
    assert all(np.isnan(e.started) and e.error is None for e in [*earlier, old])
    assert (old.texts, new.texts) == ({"folder": "old"}, {"folder": "new"}) and new.seconds >= 0
