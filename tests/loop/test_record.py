"""Each call keeps its start, duration, seed, strategy, error and texts."""

import io
import logging
import os
import pickle
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from botorch_mambo import MamBO, load_result
from botorch_mambo._readers.history_frame import RECORD
from tests.helpers import BOX, bowl, run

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
