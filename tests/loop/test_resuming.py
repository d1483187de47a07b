import io
import itertools
import json
import pickle
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchWarning
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_mambo import Choice, MamBO, StorageError, load_result, pareto
from botorch_mambo.loop._mambo import OpenLoop
from botorch_mambo.loop._storage.run_file import _with_checksum
from tests.helpers import BOX, SAMPLES, drive, noisy_bowl, run, trace
from tests.loop.test_pickles import GOALS, trade
from tests.loop.test_storage import assert_refused, in_child, rows_of, stored_calls

STUDY = {
    "bounds": {"rate": (0.1, 10), "servers": (1, 40), "rule": Choice("fifo", None, (1, 2))},
    "integer": ["servers"],
    "log_scale": ["rate"],
    "constraints": [
        LinearConstraint([1, 1, 0], ub=30),
        NonlinearConstraint(lambda x: x[0] * x[1], 0, 50),
    ],
    "metric": "cost",
    "limits": {"wait": (None, 5.0)},
    "common_seeds": True,
}


def study(p, seed):
    noise = np.random.default_rng(seed).normal()
    return {"cost": p["rate"] + (p["rule"] is None) + noise, "wait": (4 / p["servers"], 0.25)}


def details(result):
    return [repr((*e, e.sem, e.metrics, e.seed)) for e in result.history]


@pytest.mark.slow
def test_a_study_with_every_feature_resumes_exactly_and_loads(path):
    options = STUDY | {"budget": 18, "initial_points": 6}
    for stop in (4, 8):
        calls = itertools.count(1)
        run(study, storage=path, callback=lambda e, c=calls, s=stop: next(c) == s, **options)
    resumed, unbroken = run(study, storage=path, **options), run(study, **options)
    loaded = load_result(path)
    assert details(resumed) == details(unbroken) == details(loaded)
    assert repr((loaded.x, loaded.metrics)) == repr((resumed.x, resumed.metrics))


@pytest.mark.parametrize(
    "other",
    [
        {"bounds": STUDY["bounds"] | {"rule": Choice(None, "fifo", (1, 2))}},
        {"constraints": STUDY["constraints"][1:]},
        {"constraints": [STUDY["constraints"][0], NonlinearConstraint(lambda x: 6 * x[1], 0, 50)]},
        {"metric": "price"},
        {"limits": {"wait": (None, 6.0)}},
        {"common_seeds": False},
    ],
)
def test_another_study_is_refused(path, other):
    with MamBO(**STUDY, storage=path, x0={"rate": 1, "servers": 20, "rule": None}) as loop:
        loop.ask()
    assert_refused(path, f"other `{next(iter(other))}`", **STUDY | other)


def test_format_2_sample_opens_whole_and_goes_on(path):
    shutil.copy(SAMPLES / "run_v2.db", path)
    stored = load_result(path)
    added, *made, failed = stored.history
    assert (added.stage, added.x) == ("added", {"rate": 9.0, "servers": 9, "rule": (1, 2)})
    assert (added.value, added.sem, added.metrics["wait"][0]) == (12, 0.5, 1)
    assert len(made) == 12 and np.isnan(failed.value) and len({e.seed for e in made}) < 12
    for call in made:
        expected = study(call.x, call.seed)
        assert (call.value, call.metrics["wait"]) == (expected["cost"], expected["wait"])
    with MamBO(**STUDY, storage=path) as loop:
        assert len(loop.pending) == 1
    assert details(run(study, budget=20, storage=path, **STUDY))[:14] == details(stored)


def test_format_2_sample_with_a_local_search_goes_on_from_its_values(path):
    shutil.copy(SAMPLES / "run_v2_search.db", path)
    with MamBO(BOX, storage=path) as loop:
        assert loop.result().n_evaluations == 40
        asked = np.array([request.x for request in loop.ask(4)])
        assert np.median(asked[:, :2], 0) == pytest.approx([0.3, 0.7], abs=0.15)


DOSING = {
    "bounds": {"dose": (0, 1), "batch": Choice(16, 32, 64, 128, ordered=True), "rate": (0.1, 10)},
    "step": {"dose": 0.01},
    "log_scale": ["rate"],
    "metric": "cost",
    "limits": {"wait": (None, 0.6)},
}


def dosing(p, seed):
    return {"cost": noisy_bowl([p["dose"], p["batch"] / 100], seed), "wait": (p["dose"], 0.01)}


def assert_made_by(objective, calls):
    """All but the sample's one failed call."""
    made = [call for call in calls if not np.isnan(call.value)]
    assert len(made) == len(calls) - 1
    for call in made:
        expected = {key: np.ravel(each)[0] for key, each in objective(call.x, call.seed).items()}
        assert {key: pair[0] for key, pair in call.metrics.items()} == pytest.approx(expected)


def assert_resumes_with_its_search(path, problem):
    with OpenLoop(**problem, storage=path) as loop:
        searcher, pending = loop.run.planner.searcher, [each.id for each in loop.pending]
        assert searcher.search.has_probed and searcher.surrogate.fit.calls > 8
        assert len(pending) >= 2 and [each.id for each in loop.ask()] == pending
        return loop.run.config


def test_format_3_sample_opens_whole_and_goes_on(path):
    shutil.copy(SAMPLES / "run_v3.db", path)
    stored = load_result(path)
    added, *made = stored.history
    assert (added.stage, added.x) == ("added", {"dose": 0.9, "batch": 16, "rate": 2.0})
    assert (len(made), made[0].x) == (31, {"dose": 0.5, "batch": 32, "rate": 1.0})
    assert_made_by(dosing, made)
    assert_refused(path, "other `step`", **DOSING | {"step": None})
    config = assert_resumes_with_its_search(path, DOSING)
    assert config.initial_step[0] == pytest.approx(0.2, abs=0.01) and config.seed == 5
    result = run(dosing, budget=44, storage=path, seed=None, **DOSING)
    assert details(result)[: len(made) + 1] == details(stored) and result.n_evaluations == 45
    assert result.x["batch"] == 64 and result.x["dose"] == pytest.approx(0.3, abs=0.2)


def test_format_3_sample_with_objectives_opens_whole_and_goes_on(path):
    shutil.copy(SAMPLES / "run_v3_front.db", path)
    stored = load_result(path)
    assert (stored.objectives, stored.reference["gain"]) == (GOALS["objectives"], -1)
    assert stored.n_evaluations == 42 and len(stored.front) > 2
    assert_made_by(trade, stored.history)
    assert_refused(path, "other `objectives`")
    assert_resumes_with_its_search(path, {"bounds": BOX} | GOALS)
    result = pareto(trade, BOX, 60, storage=path, progress=False, **GOALS)
    assert details(result)[: stored.n_evaluations] == details(stored)
    assert result.n_evaluations == 60 and len(result.front) > 1


@pytest.mark.slow
def test_a_loaded_result_knows_which_added_points_are_infeasible(path):
    with MamBO(**STUDY, storage=path) as loop:
        rows = [{"rate": 9.0, "servers": n, "rule": (1, 2)} for n in (2, 9)]
        loop.add(rows, [{"cost": 5, "wait": 1}, {"cost": -5, "wait": 1}])
    assert load_result(path).x == rows[0]


def expect_values(path, count):
    result = load_result(path)
    assert result.n_evaluations == count and result.x.dtype == torch.float32


@pytest.mark.slow
def test_another_process_reads_and_backs_up_a_live_run(path):
    with MamBO(torch.tensor(BOX).T, "maximize", storage=path, replications=3) as loop:
        loop.tell(request := loop.ask()[0], [1.0, 2.0])
        assert in_child(expect_values, path, 2) == 0
        with closing(sqlite3.connect(path)) as database:
            database.execute("VACUUM INTO ?", [str(path.with_name("backup.db"))])
        loop.tell(request, 3.0)
        assert [e.value for e in load_result(path).history] == [1, 2, 3]
    expect_values(path.with_name("backup.db"), 2)


def test_loading_what_is_not_there(path):
    with pytest.raises(StorageError, match="does not exist"):
        load_result(path)
    assert not path.exists()
    with MamBO(BOX, storage=path), pytest.raises(RuntimeError, match="no result yet"):
        load_result(path)


def test_loading_says_which_options_the_file_cannot_hold(path):
    options = {"weighting": lambda scores: scores.rows * 0.0 + 1, "embedding_dim": (1, 2)}
    run(budget=8, storage=path, model_options=options)
    with pytest.warns(BotorchWarning, match="own .'weighting'."):
        assert load_result(path).n_evaluations == 8


def test_a_table_that_grew_or_was_sorted_is_taken_once(path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((9, 4)), columns=["x0", "x1", "x2", "value"])
    table.loc[2, "value"] = np.nan
    table.loc[7] = table.loc[0]
    reread = pd.read_csv(io.StringIO(table.to_csv(float_format="%.15g")))
    for rows, held in [(table[:5], 5), (table[:8][::-1], 8), (reread, 9), (table[3:], 9)]:
        with MamBO(BOX, storage=path) as loop:
            loop.add(rows)
        assert stored_calls(path) == held
    table.loc[4, "value"] = 7
    with MamBO(BOX, storage=path) as loop, pytest.warns(BotorchWarning, match="corrections"):
        loop.add(table)
    assert stored_calls(path) == 10


@pytest.mark.parametrize("stop", [1, 7])
def test_a_new_starting_point_is_evaluated_once_on_resume(path, stop):
    starts, calls = [[0.1] * 3, [0.2] * 3, [0.9] * 3], itertools.count(1)
    options = {"storage": path, "initial_points": 5}
    run(budget=12, x0=starts[:2], callback=lambda e: next(calls) == stop, **options)
    for budget in (12, 14):
        history = run(budget=budget, x0=starts, **options).history
        for start in starts:
            assert (
                len({e.request for e in history if e[1] == "initial" and e.x[0] == start[0]}) == 1
            )


def test_what_a_resume_cannot_honour_is_said(path):
    run(budget=8, storage=path, initial_points=4)
    with pytest.warns(BotorchWarning, match="`initial_points` has no effect"):
        run(budget=8, storage=path, initial_points=6)
    with pytest.warns(BotorchWarning, match="too few calls for the new points of `x0`"):
        run(budget=8, storage=path, x0=[0.123] * 3)


def test_other_search_options_take_effect_on_resume(path):
    with MamBO(BOX, storage=path, initial_points=3) as loop:
        drive(loop, asks=5)
    with OpenLoop(BOX, storage=path, replications=4, model_options={"mean": "linear"}) as loop:
        assert loop.run.planner.state() is None
        assert loop.ask()[0].replications >= 4


def test_a_slow_objective_is_remembered_as_slow(path, monkeypatch):
    def is_slow():
        with OpenLoop(BOX, storage=path) as loop:
            return loop.run.slow

    run(budget=6, storage=path)
    assert not is_slow()
    monkeypatch.setattr("botorch_mambo.loop._execution.runner._SLOW_SECONDS", 0)
    run(budget=10, storage=path)
    assert is_slow()


def test_a_loop_pickles_once_it_is_closed(path):
    with MamBO(BOX, storage=path) as loop:
        drive(loop, asks=2)
        with pytest.raises(TypeError, match="`storage` is open"):
            pickle.dumps(loop)
    copy = pickle.loads(pickle.dumps(loop))
    assert trace(copy.result()) == trace(loop.result())
    with pytest.raises(StorageError, match="was closed"):
        copy.ask()
    assert [file.name for file in path.parent.iterdir()] == ["run.db"]


def settings_and_format(path):
    with closing(sqlite3.connect(path)) as database:
        (text,) = database.execute("SELECT json FROM settings").fetchone()
        return json.loads(text), database.execute("PRAGMA user_version").fetchone()[0]


def test_format_2_becomes_4_with_its_rows_as_they_were(path):
    sample = shutil.copy(SAMPLES / "run_v2.db", path.with_name("sample.db"))
    shutil.copy(sample, path)
    assert_refused(path, "other `step`", **STUDY, step={"servers": 3})
    MamBO(**STUDY, storage=path).close()
    (old, before), (new, after) = settings_and_format(sample), settings_and_format(path)
    assert (before, after) == (2, 4) and new["objectives"] is new["step"] is None
    assert all(new[key] == value for key, value in old.items() if key != "options")
    for table in ("points", "requests", "calls", "model"):
        for row, stored in zip(rows_of(path, table, 99), rows_of(sample, table, 99), strict=True):
            assert row[: len(stored)] == stored and set(row[len(stored) :]) <= {None}


def test_an_older_run_opens_though_it_held_an_equality_loosely(path):
    area, X = NonlinearConstraint(np.prod, 1e-10, 1e-10), [[1e-5, 1e-5], [1e-6, 1e-6]]
    problem = {"bounds": [(1e-6, 3e-5)] * 2, "constraints": area}
    MamBO(**problem, storage=path, data=(X, [2, 1])).close()
    older = settings_and_format(path)[0] | {"infeasible": []}

    def store(settings):
        with closing(sqlite3.connect(path, isolation_level=None)) as database:
            row = _with_checksum("settings", 0, [json.dumps(settings)])
            database.execute("REPLACE INTO settings VALUES (?, ?, ?)", row)

    store(older)
    assert_refused(path, "other `constraints`", **problem)
    del older["loose_equalities"]
    store(older)
    with pytest.warns(BotorchWarning, match="1 points.*less exactly"):
        MamBO(**problem, storage=path).close()
    assert load_result(path).x.tolist() == X[0] and load_result(path).n_evaluations == 2


class Policy:
    def __init__(self, penalty):
        self.penalty = penalty


@pytest.mark.parametrize("make", [Policy, lambda k: lambda: k])
def test_options_that_print_alike_resume_only_in_their_order(path, make):
    def bounds(*penalties):
        return {"policy": Choice(map(make, penalties)), "x": (0, 1)}

    first = bounds(5, 7)
    MamBO(first, storage=path, data=({"policy": first["policy"].options[1], "x": 1}, 0)).close()
    assert_refused(path, "'policy' in another order", bounds=bounds(7, 5))
    with MamBO(again := bounds(5, 7), storage=path) as loop:
        assert loop.result().x["policy"] is again["policy"].options[1]
    loop = MamBO(again, data=load_result(path).history)
    assert loop.result().x["policy"] is again["policy"].options[1]


@pytest.mark.slow
def test_steps_orders_data_and_exactness_resume_and_load(path):
    options = {
        "bounds": {"dose": (0, 3), "batch": Choice(16, 32, 64, ordered=True)},
        "step": {"dose": 0.1},
        "deterministic": True,
        "data": pd.DataFrame({"dose": [0.3], "batch": [64], "value": [9.0]}),
        "args": (32,),
        "budget": 14,
        "device": "cpu",
    }

    def cost(p, best):
        return (p["dose"] - 1) ** 2 + abs(p["batch"] - best) / 32

    calls = itertools.count(1)
    run(cost, storage=path, callback=lambda e: next(calls) == 7, **options)
    resumed, loaded = run(cost, storage=path, **options), load_result(path)
    assert details(resumed) == details(run(cost, **options)) == details(loaded)
    assert (loaded.x, loaded.sem, loaded.n_evaluations) == (resumed.x, 0, 15)
    unordered = options["bounds"] | {"batch": Choice(16, 32, 64)}
    assert_refused(path, "other `ordered`", bounds=unordered, step=options["step"])


def test_a_resumed_run_keeps_its_initial_step_until_it_gets_another(path):
    for given, kept in [([0.1, None, 0.3], [0.1, np.nan, 0.3]), (None, [0.1, np.nan, 0.3]), (1, 1)]:
        with OpenLoop(BOX, storage=path, x0=[0.5] * 3, initial_step=given) as loop:
            np.testing.assert_equal(loop.run.config.initial_step, kept)
