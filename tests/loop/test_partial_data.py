"""No output is special: each is read by its name, and a blank cell means not measured."""

import io

import numpy as np
import pandas as pd
import pytest
from botorch.exceptions import BotorchWarning

from botorch_mambo import MamBO, load_result
from botorch_mambo._readers.history_frame import RECORD
from botorch_mambo._readers.tables import BOOKKEEPING
from botorch_mambo.loop._mambo import OpenLoop

PLANE = {"a": (0, 1), "b": (0, 1)}
FRONT = {"objectives": {"mass": "minimize", "sag": "minimize"}}
LIMITED = {"metric": "cost", "limits": {"wear": (None, 0.6)}}


def table_of(seed, rows=30):
    table = pd.DataFrame(np.random.default_rng(seed).random((rows, 2)), columns=list(PLANE))
    table["mass"] = table["cost"] = table.a
    table["sag"] = table["wear"] = 1 - table.a + (table.b - 0.5) ** 2
    return table


def outputs(history):
    return [{key: pair for key, pair in e.metrics.items() if pair[0] == pair[0]} for e in history]


@pytest.mark.parametrize("name", [*BOOKKEEPING, *RECORD, "sem", "mean", "a"])
def test_a_frame_gives_back_an_output_of_any_name(name):
    goals = [
        {"objectives": {"cost": "minimize", name: "maximize"}},
        {"objectives": {name: "maximize", "cost": "minimize"}},
        {"metric": "cost", "limits": {name: (0, None)}},
        {"metric": "cost"},
    ]
    calls = [{"cost": (1.0 + i, 0.1), name: (70.0 + i, 0.7)} for i in range(2)]
    for goal in goals:
        first = MamBO(PLANE, **goal, deterministic=True)
        first.add([[0.1, 0.2], [0.3, 0.4]], calls)
        frame = first.result().history.to_frame()
        for data in (frame, pd.read_csv(io.StringIO(frame.to_csv()))):
            for other in goals:
                recorded = OpenLoop(PLANE, **other, data=data).run.ledger.recorded
                assert [dict(call.outputs) for call in recorded] == calls


def test_a_limit_named_value_does_not_stand_in_for_the_metric():
    with pytest.raises(ValueError, match="no column 'cost'"):
        MamBO(PLANE, metric="cost", limits={"value": (0, 1)}, data={"a": 0, "b": 0, "value": 1})


@pytest.mark.parametrize("blank", ["mass", "sag"])
def test_rows_that_lack_an_objective_stay_in_the_history_and_out_of_the_search(blank, path):
    table = table_of(0, 20)[["a", "b", "mass", "sag"]]
    table.loc[table.a < 0.5, blank] = np.nan
    without = MamBO(PLANE, seed=0, **FRONT, data=table.dropna())
    with OpenLoop(PLANE, seed=0, **FRONT, data=table, storage=path) as loop:
        assert not loop.run.planner.searcher.view(loop.run.space).seen.dataset.failures.any()
        assert [p.x for p in loop.result().front] == [p.x for p in without.result().front]
    result = load_result(path)
    for data in (result.history, result.history.to_frame()):
        again = MamBO(PLANE, **FRONT, data=data).result()
        assert "20 calls at 20 points, 0 failed" in str(again)
        np.testing.assert_equal(outputs(again.history), outputs(result.history))


@pytest.mark.parametrize(
    ("cell", "failed"), [("", 0), ("n/a", 0), ("failed", 1), ("#DIV/0!", 1), (np.inf, 1)]
)
def test_a_cell_can_still_say_that_its_call_failed(cell, failed):
    table = table_of(0, 4).astype(object)
    table.loc[0, "sag"] = cell
    table.loc[1, ["mass", "sag"]] = np.nan
    assert f"{1 + failed} failed" in str(MamBO(PLANE, **FRONT, data=table).result())


def test_a_call_that_failed_is_read_back_as_failed():
    loop = MamBO(PLANE, seed=0, **FRONT, deterministic=True)
    for request, sag in zip(loop.ask(2), [np.nan, 1], strict=True):
        loop.tell(request, {"mass": 1, "sag": sag})
    history = loop.result().history
    for data in (history, history.to_frame()):
        assert "1 failed" in str(MamBO(PLANE, **FRONT, data=data).result())


def test_partial_rows_at_one_point_complete_each_other():
    rows = [{"a": 0.5, "b": 0.5, "mass": 1}, {"a": 0.5, "b": 0.5, "sag": 2}]
    (point,) = MamBO(PLANE, **FRONT, data=rows, deterministic=True).result().front
    assert (point.metrics["mass"][0], point.metrics["sag"][0]) == (1, 2)


def test_a_deterministic_run_may_call_a_point_that_is_partly_measured():
    rows = [{"n": 1, "mass": 1, "sag": 1}, {"n": 2, "mass": 2}]
    loop = MamBO({"n": (1, 2)}, integer=["n"], **FRONT, data=rows, deterministic=True)
    assert [request.x for request in loop.ask(2)] == [{"n": 2}]


@pytest.mark.parametrize("share", [0.35, 0.7])
@pytest.mark.parametrize("seed", range(5))
def test_blanks_in_a_limit_do_not_make_an_infeasible_row_the_answer(seed, share):
    table = table_of(seed)
    table.loc[np.random.default_rng([1, seed]).random(30) < share, "wear"] = np.nan
    result = MamBO(PLANE, seed=0, **LIMITED, data=table).result()
    assert 1 - result.x["a"] + (result.x["b"] - 0.5) ** 2 < 0.6 and result.feasibility > 0.9


def test_a_limit_that_was_never_measured_has_no_even_chance():
    with pytest.warns(BotorchWarning, match="no 'wear'"):
        result = MamBO(PLANE, **LIMITED, data=table_of(0).assign(wear=np.nan)).result()
    assert result.feasibility == 0 and "wear" not in result.metrics


def resumed(path, goal, *tables):
    for table in tables:
        with OpenLoop(PLANE, **goal, seed=0, storage=path, data=table) as loop:
            pass
    return loop


@pytest.mark.parametrize(("goal", "name"), [(FRONT, "sag"), (LIMITED, "wear")])
def test_a_resume_compares_every_output(goal, name, path):
    table = table_of(0, 3)
    later = pd.concat([table.assign(**{name: 5.0}), table]).assign(rank=range(6))
    loop = resumed(path, goal, table.assign(rank=9), later, later[::-1])
    assert loop.run.ledger.metrics([name])[0][:, 0].tolist() == [*table[name], 5, 5, 5]


def test_a_corrected_limit_is_taken_with_a_warning(path):
    table = table_of(0, 12)
    corrected, before = table.copy(), resumed(path, LIMITED, table).result().x
    corrected.loc[table.a == before["a"], "wear"] = 5
    with pytest.warns(BotorchWarning, match="corrections"):
        result = resumed(path, LIMITED, corrected).result()
    assert result.n_evaluations == 13 and result.x != before


@pytest.mark.parametrize(("goal", "name"), [(FRONT, "mass"), (FRONT, "sag"), (LIMITED, "wear")])
def test_a_blank_that_is_filled_in_later_repeats_no_other_value(goal, name, path):
    table = table_of(0, 4)
    early = table.copy()
    early.loc[1, name] = np.nan
    ledger = resumed(path, goal, early, table, table).run.ledger
    names = list(goal.get("objectives", ["cost", "wear"]))
    assert len(ledger.recorded) == 5
    assert sorted(ledger.metrics(names)[0].tolist()) == sorted(table[names].to_numpy().tolist())


@pytest.mark.parametrize("decay", [0, -1e-3])
@pytest.mark.parametrize("preset", ["adaptive", "paper"])
def test_a_row_with_no_logarithm_is_out_of_bounds_like_any_other(decay, preset, path):
    table = pd.DataFrame({"decay": [decay, 1e-4, 1e-3, 1e-2], "value": [0.1, 0.8, 0.5, 0.9]})
    space = {"bounds": {"decay": (1e-6, 0.1)}, "log_scale": ["decay"], "preset": preset}
    with MamBO(**space, seed=0, data=table, storage=path, initial_points=4, floor=1) as loop:
        assert all(1e-6 <= request.x["decay"] <= 0.1 for request in loop.ask(2))
    result = load_result(path)
    assert result.x == {"decay": 1e-3} and result.history[0].x == {"decay": decay}
    assert result.model.posterior(result.encode(result.x)).mean.isfinite().all()
    with pytest.raises(ValueError, match="inside `bounds`"):
        MamBO(**space, x0={"decay": decay})


@pytest.mark.parametrize("exponent", [-660, 660])
def test_metrics_of_any_magnitude_give_the_same_run(exponent):
    def results(scale):
        loop = MamBO(PLANE, seed=0, metric="cost", limits={"wear": (None, 0.6 * scale)}, budget=20)
        while requests := loop.ask(3):
            for request in requests:
                (a, b), noises = request.x.values(), np.random.default_rng(request.id).normal
                for _ in request.seeds:
                    wear = 1 - a + (b - 0.5) ** 2 + noises(0, 0.01)
                    loop.tell(request, {"cost": a, "wear": scale * wear, "age": scale * noises()})
        result = loop.result()
        estimates = [np.divide(result.metrics[name], scale) for name in ("wear", "age")]
        return [*result.x.values(), result.feasibility, *np.ravel(estimates)]

    assert results(2.0**exponent) == pytest.approx(results(1.0), rel=1e-3)
