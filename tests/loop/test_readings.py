"""Arguments that look like one thing and mean another are read rightly, or refused."""

import io
from collections import namedtuple

import numpy as np
import optuna
import pandas as pd
import pytest
from botorch.exceptions import BotorchWarning
from scipy.optimize import Bounds

from botorch_mambo import Choice, MamBO
from botorch_mambo._readers.bounds import read_box
from botorch_mambo.loop._mambo import OpenLoop
from tests.helpers import BOX
from tests.loop.test_spaces import held

PLANE = {"a": (0, 1), "b": (0, 1)}
X = pd.DataFrame({"a": [0.9, 0.1, 0.5], "b": [0.2, 0.4, 0.3]})
ROWS, Y = X.to_dict("records"), pd.Series([9.0, 1.0, 5.0])
RUNS = pd.concat([X.assign(y=Y - 1), X.assign(y=Y + 1)], ignore_index=True)
GROUPS = RUNS.groupby(["a", "b"])


def added(*data, bounds=PLANE, **options):
    """The calls as sorted `(a, value, sem)`, with -1 for no sem."""
    (loop := OpenLoop(bounds, **options)).add(*data)
    (rows, values), sems = held(loop), np.nan_to_num(loop.run.ledger.table.sem, nan=-1).round(9)
    return sorted(zip([next(iter(row.values())) for row in rows], values, sems, strict=True))


def expected(sem=-1):
    return [(0.1, 1, sem), (0.5, 5, sem), (0.9, 9, sem)]


@pytest.mark.parametrize(
    ("data", "sem"),
    [
        ((X, pd.DataFrame({"std": 7.0, "mean": Y})), -1),
        ((X, pd.DataFrame({"seconds": 7.0, "value": Y})), -1),
        ((X, pd.DataFrame({"mean": Y, "std": 3.0, "count": 4})), 1.5),
        ((X, X.assign(loss=Y)), -1),
        ((X.set_axis(list("pqr")), Y.set_axis(list("pqr")).sort_values()), -1),
        ((X.set_axis([7, 3, 5]), {"value": Y.set_axis([7, 3, 5]).sort_index()}), -1),
        ((X.set_axis([7, 3, 5]), Y), -1),
        ((X, GROUPS.y.mean()), -1),
        ((X, GROUPS.agg({"y": ["sem", "mean"]})), 1),
        ((GROUPS.y.mean(),), -1),
        ((GROUPS.y.agg(["mean", "std", "count"]),), 1),
        ((GROUPS.agg({"y": ["mean", "sem"]}).reset_index(), "y"), 1),
        (([row for _, row in X[["b", "a"]].iterrows()], Y), -1),
        ((list(X[["b", "a"]].itertuples()), Y), -1),
        ((X, [namedtuple("Estimate", "mean sem")(y, 2) for y in Y]), 2),
    ],
)
def test_each_value_reaches_its_own_point(data, sem):
    assert added(*data) == expected(sem)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X, pd.DataFrame({"loss": Y, "seconds": 7.0})), "one column to optimise.*to_numpy"),
        ((X.sort_values("a"), Y), r"different orders.*Y.loc\[X.index\]"),
        ((X, Y.sort_values()), "different orders"),
        ((X.set_axis([3, 4, 5]), Y.set_axis([4, 5, 6])), "one to one"),
        ((X, GROUPS.y.mean().reset_index()), "another order"),
        (({"a": X.a, "b": X.b.sort_values()}, [1, 2, 3]), "indexes differ"),
        ((pd.Series({"p": 0.1, "q": 0.2}), 1), "no column 'a'"),
    ],
)
def test_rows_or_columns_in_doubt_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        added(*data)


def test_values_under_labels_that_the_points_lack_warn():
    with pytest.warns(BotorchWarning, match=r"index of \['name'\].*paired in order"):
        added(X, Y.set_axis(pd.Index(list("pqr"), name="name")))


def test_numbered_columns_are_replications():
    twice = sorted(2 * expected())
    for labels in ([0, 1], ["rep 1", "rep 2"], ["cost_seed0", "cost_seed1"]):
        assert added(X, pd.DataFrame(dict.fromkeys(labels, Y))) == twice
    with pytest.warns(BotorchWarning, match="taken as replications"):
        assert added(X, pd.DataFrame({"p50": Y, "p95": Y})) == twice


def test_numbered_inputs_out_of_order_are_refused():
    with pytest.raises(ValueError, match="out of order"):
        added(X.set_axis([1, 0], axis=1), Y, bounds=[(0, 1)] * 2)


def test_data_takes_what_add_does():
    records = tuple(X.assign(value=Y).to_dict("records"))
    for data, count in [((X, Y), 3), ((X.assign(y=Y), "y"), 3), (records, 3), (records[:2], 2)]:
        assert held(OpenLoop(PLANE, data=data)) == (ROWS[:count], Y[:count].tolist())


def test_data_that_is_refused_leaves_the_file_free(path):
    with pytest.raises(ValueError, match="`Y`") as caught:
        MamBO(PLANE, storage=path, data=X)
    with MamBO(PLANE, storage=path, data=(X, Y)) as loop:
        assert caught.value and loop.result().n_evaluations == 3


@pytest.mark.parametrize(
    "table_of",
    [
        lambda study: study.trials_dataframe(),
        lambda study: study.trials_dataframe(multi_index=True),
        lambda study: pd.read_csv(io.StringIO(study.trials_dataframe().to_csv())),
        lambda study: study.trials_dataframe().reindex(range(6)).rename(columns=" {}".format),
    ],
)
def test_an_optuna_study_gives_its_finished_trials(table_of):
    study, states = optuna.create_study(), optuna.trial.TrialState
    for a, state in [(0.1, states.COMPLETE), (0.2, states.FAIL), (0.3, states.PRUNED), (0.4, None)]:
        study.enqueue_trial({"a": a, "value": "y"})
        trial = study.ask()
        trial.suggest_float("a", 0, 1), trial.suggest_categorical("value", ["x", "y"])
        trial.set_user_attr("wait", 7 * a), trial.report(-99, 0)
        if state:
            study.tell(trial, 5 if state is states.COMPLETE else None, state)
    study.tell(study.ask(), state=states.FAIL)
    bounds = {"a": (0, 1), "value": Choice("x", "y")}
    loop = OpenLoop(bounds, metric="cost", limits={"wait": (None, 1)})
    with pytest.warns(BotorchWarning, match="1 pruned"):
        loop.add(table_of(study))
    np.testing.assert_equal(held(loop), ([{"a": a, "value": "y"} for a in (0.1, 0.2)], [5, np.nan]))
    assert loop.run.ledger.calls[0].outputs["wait"][0] == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("states", "message"), [([], "no rows"), (["done"], "'done' in row 0"), ([None], "no state")]
)
def test_a_frame_of_trials_needs_their_states(states, message):
    with pytest.raises(ValueError, match=message):
        added(pd.DataFrame({"state": states}).assign(params_a=0.1, params_b=0.2, value=1))


@pytest.mark.parametrize(
    "values",
    [
        pd.Series({"wait": 7.0, "cost": 2.0}),
        pd.DataFrame({"wait": [7.0], "cost": [2.0]}),
        namedtuple("Outcome", "wait cost")(7.0, 2.0),
    ],
)
def test_named_values_are_one_call_and_not_two_replications(values):
    loop = OpenLoop(BOX, metric="cost", replications=2)
    loop.tell(loop.ask()[0], values)
    loop.add([0.1, 0.2, 0.3], [values] if isinstance(values, tuple) else values)
    assert loop.run.ledger.metrics(["cost", "wait"])[0].tolist() == [[2, 7]] * 2


def test_tell_refuses_what_it_cannot_place():
    loop = MamBO(BOX, seed=0, replications=4)
    (request,) = loop.ask()
    with pytest.raises(ValueError, match="shape .2, 2."):
        loop.tell(request, np.array([[1.0, 0.1], [2.0, 0.1]]))
    with pytest.raises(ValueError, match="`metric` is None"):
        loop.tell(request, pd.Series({"cost": 1.0, "wait": 2.0}))
    with pytest.raises(ValueError, match="another loop's"):
        loop.tell(MamBO(BOX, seed=1).ask()[0], 1.0)
    assert loop.pending[0].replications == 4
    with pytest.warns(BotorchWarning, match="taken as .mean, sem."):
        loop.tell(request, [namedtuple("Outcome", "cost wait")(1.0, 2.0)])


@pytest.mark.parametrize("argument", ["integer", "log_scale"])
@pytest.mark.parametrize(
    "marks",
    [
        [2],
        "c",
        [0, 0, 1],
        np.array([0.0, 0.0, 1.0]),
        (False, False, True),
        pd.Series({"c": True, "a": False}),
    ],
)
def test_inputs_are_marked_by_name_position_or_flag(argument, marks):
    box = read_box(dict.fromkeys("abc", (1, 9)), **{argument: marks})
    assert getattr(box, argument).tolist() == [False, False, True]


def test_two_distinct_integers_are_positions():
    assert read_box([(0, 9)] * 2, [0, 1]).integer.all()
    with pytest.warns(BotorchWarning, match="two positions"):
        assert read_box([(0, 9)] * 2, [1, 0]).integer.all()
    with pytest.raises(ValueError, match="3 flags for 4 inputs"):
        read_box([(0, 9)] * 4, [0, 0, 1])


@pytest.mark.parametrize(
    "bounds", [{"a": [False, True]}, {"a": np.array([True, False])}, [(0, 1), (False, True)]]
)
def test_a_flag_is_no_range(bounds):
    with pytest.raises(ValueError, match=r"Choice\(False, True\)"):
        MamBO(bounds)


@pytest.mark.parametrize("x0", [[0.1, 0.2, 0.3], [[0.1, 0.2, 0.3], [0, 0, 0]]])
def test_one_scipy_range_holds_for_every_input_of_x0(x0):
    assert MamBO(Bounds(0, 1), x0=x0).ask()[0].x.tolist() == [0.1, 0.2, 0.3]


class Mute:
    def __repr__(self):
        return "a policy"


@pytest.mark.parametrize(
    "options",
    [[Mute(), Mute()], [lambda: 0, lambda: 1], [np.arange(2000), np.arange(2000) % 1995 % 2000]],
)
def test_options_that_print_alike_are_told_apart(options):
    loop = OpenLoop({"c": Choice(*options), "x": (0, 1)})
    loop.add([{"c": option, "x": 0.5} for option in options[::-1]], [1, 2])
    assert [id(x["c"]) for x in held(loop)[0]] == [id(option) for option in options[::-1]]
    with pytest.raises(ValueError, match="options that differ"):
        Choice(*options, options[0])
