import enum
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchWarning
from scipy.optimize import Bounds

from botorch_mambo import Choice, MamBO
from botorch_mambo._readers.bounds import read_box
from botorch_mambo._space.space import Space
from botorch_mambo.loop._mambo import OpenLoop
from tests.helpers import BOX, points, run

RULES = ("fifo", "lifo", "priorité")
NAMED = {"rate": (0.1, 10), "servers": (1, 40), "rule": Choice(*RULES)}
KINDS = {"integer": ["servers"], "log_scale": ["rate"]}


def cost(p):
    return np.log10(p["rate"]) ** 2 + p["servers"] / 40 + 3 * (p["rule"] != "lifo")


def held(loop):
    """The points and values that a loop holds, without fitting a model."""
    ledger = loop.run.ledger
    numbers, values = ledger.columns()
    return [(loop.run.space.box.by_name(ledger.points[i])) for i in numbers], values.tolist()


@pytest.fixture(scope="module")
def named_result():
    def objective(p):
        assert list(p) == list(NAMED) and list(map(type, p.values())) == [float, int, str]
        value = cost(p)
        p.clear()
        return value

    x0 = {"rule": "priorité", "servers": 3, "rate": 2.0}
    return run(objective, NAMED, 16, x0=x0, **KINDS)


def test_names_reach_the_result_and_the_history(named_result):
    result, frame = named_result, named_result.history.to_frame()
    assert result.history[0].x == {"rate": 2.0, "servers": 3, "rule": "priorité"}
    assert result.x["rule"] == "lifo" and type(result.x["servers"]) is int
    assert list(frame)[6:9] == list(NAMED) and frame.servers.dtype.kind == "i"
    assert frame.value.tolist() == [cost(row) for _, row in frame.iterrows()]
    assert "rule='lifo'" in str(result)
    assert pickle.loads(pickle.dumps(result)).history.to_frame().equals(frame)


def test_the_model_has_a_column_for_each_option(named_result):
    result = named_result
    assert result.columns == [("rate",), ("servers",), *(("rule", rule) for rule in RULES)]
    X = result.encode([{"rate": 1.0, "servers": 20, "rule": rule} for rule in RULES])
    assert X.tolist() == [[1, 20, *row] for row in np.eye(3).tolist()]
    assert result.model.posterior(X).mean.argmin() == 1
    assert max(result.importance, key=result.importance.get) == "rule"
    assert sum(result.importance.values()) == pytest.approx(1)


def test_the_cube_hides_the_encoding():
    bounds = {"fixed": (2, 2), "only": Choice("a"), **NAMED}
    space = Space(read_box(bounds, **KINDS))
    assert space.unit_dim == 5 and space.one_hot_groups[0].tolist() == [2, 3, 4]
    assert space.unit_integer.tolist() == [False, True, False, False, False]
    assert space.unit_steps == pytest.approx([0, 1 / 40, 0, 0, 0])
    unit = points(200, 5)
    snapped = space.snap(unit)
    assert torch.equal(snapped[:, 0], unit[:, 0])
    assert (snapped[:, 1] - unit[:, 1]).abs().max() <= 1 / 80
    assert torch.equal(snapped[:, 2:], torch.eye(3).double()[unit[:, 2:].argmax(1)])
    torch.testing.assert_close(space.to_unit(space.from_unit(unit)), snapped)
    assert np.bincount(space.design(30, 0)[:, 4].astype(int)).tolist() == [10, 10, 10]


@pytest.mark.parametrize(
    ("bounds", "names"),
    [
        ({"a": (0, 1), "b": [10, 20]}, "ab"),
        (pd.Series({"a": (0, 1), "b": (10, 20)}), "ab"),
        (pd.DataFrame({"low": [0, 10], "high": [1, 20]}, index=["a", "b"]), "ab"),
        (pd.DataFrame({" Max": [1, 20], "Name": ["a", "b"], "Min": [0, 10]}), "ab"),
        (pd.read_csv(io.StringIO(",lower,upper\na,0,1\nb,10,20\n,,\n")), "ab"),
        (pd.DataFrame({"lb": [0, 10], "ub": [1, 20]}), None),
        (pd.DataFrame({"a": [1, 0], "b": [20, 10]}, index=["max", "min"]), None),
        (Bounds([0, 10], [1, 20]), None),
        (zip([0, 10], [1, 20], strict=True), None),
        ({"a": (0, 1), "b": (10, 20)}.values(), None),
    ],
)
def test_forms_of_bounds(bounds, names):
    box = read_box(bounds)
    assert (box.low.tolist(), box.high.tolist()) == ([0, 10], [1, 20])
    x = box.for_user(box.low)
    assert "".join(x) == names if names else isinstance(x, np.ndarray)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": pd.DataFrame([[0, 1], [10, 20]])}, r"two ways.*\(low, high\)"),
        ({"bounds": {"low": [0, 10], "high": [1, 20]}}, "zip"),
        ({"bounds": {"a": ["x", "y"]}}, "Choice"),
        ({"bounds": {"a": range(1, 3)}}, r"\(low, high\)"),
        ({"bounds": {"a": 3}}, "equal ends"),
        ({"bounds": {"a": (2, 1)}}, "'a'.*low end first"),
        ({"bounds": [(0, 1), Choice("a", "b")]}, "named inputs"),
        ({"bounds": [("a", 0, 1)]}, "dict"),
        ({"integer": ["server"]}, "`integer` has 'server'"),
        ({"log_scale": ["rule"]}, "`log_scale`.*Choice"),
        ({"x0": {"rate": 1, "rule": "fifo"}}, "`x0` has no column 'servers'"),
    ],
)
def test_bad_spaces_name_the_fix(arguments, message):
    with pytest.raises(ValueError, match=message):
        MamBO(**({"bounds": NAMED} | arguments))


@pytest.mark.parametrize("options", [(), ("a", "a")])
def test_a_choice_needs_distinct_options(options):
    with pytest.raises(ValueError, match="options that differ"):
        Choice(*options)


def test_options_may_be_any_objects():
    options = [None, True, 2, 0.5, (3, 4), enum.Enum("Mode", "A").A, np.tanh]
    loop = OpenLoop({"c": Choice(options), "x": (0, 1)})
    loop.add([{"c": option, "x": 0.5} for option in options], range(7))
    assert all(x["c"] is option for x, option in zip(held(loop)[0], options, strict=True))
    text = pd.DataFrame({"c": options[:6], "x": 0.5, "value": 1.0}).to_csv()
    loop.add(pd.read_csv(io.StringIO(text)))
    assert [x["c"] for x in held(loop)[0][7:]] == options[:6]


SHEET = "rule,value,servers,rate,note\nlifo,1.5,3,0.25,a\npriorité,,12,7.5,b\n"


@pytest.mark.parametrize(
    "text",
    [
        SHEET,
        "\ufeff" + SHEET.replace("\n", "\r\n"),
        SHEET.replace(",", ", "),
        SHEET.upper(),
        SHEET.replace("é", "e\u0301"),
        SHEET.replace("é,,", "é,#DIV/0!,"),
        SHEET.replace("\n", ",,\n") + ",,,,,,\n",
        SHEET.replace("3,", "3.0,"),
    ],
)
@pytest.mark.parametrize("dtype", [None, str])
def test_tables_as_spreadsheets_save_them(text, dtype):
    loop = OpenLoop(NAMED, **KINDS)
    loop.add(pd.read_csv(io.StringIO(text), dtype=dtype))
    X, values = held(loop)
    assert [list(x.values()) for x in X] == [[0.25, 3, "lifo"], [7.5, 12, "priorité"]]
    np.testing.assert_equal(values, [1.5, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHEET.replace(",", ";"), "`sep`"),
        ("Report,,,,\n" + SHEET, "`skiprows`"),
        (SHEET.replace("1.5", '"1,5"'), "'1,5' in row 0 of column 'value'.*decimal"),
        (SHEET.replace("7.5", ""), r"X\[1, 'rate'\]"),
        (SHEET.replace("value", "loss"), "no column 'value'.*`Y`"),
    ],
)
def test_a_table_that_cannot_be_read_names_the_fix(text, message):
    loop = OpenLoop(NAMED)
    with pytest.raises(ValueError, match=message):
        loop.add(pd.read_csv(io.StringIO(text)))
    assert held(loop) == ([], [])


def test_ways_to_add_the_same_rows(named_result):
    frame = named_result.history.to_frame()
    for arguments in [
        (named_result.history,),
        (frame[frame.columns[::-1]],),
        (frame.convert_dtypes(),),
        (frame.rename(columns={"value": "loss"}), "loss"),
        (frame, frame.value),
        (frame[list(NAMED)].to_dict("records"), frame.value.tolist()),
        (frame[list(NAMED)].to_numpy(), frame.value),
    ]:
        loop = OpenLoop(NAMED, **KINDS)
        loop.add(*arguments)
        assert held(loop) == ([e.x for e in named_result.history], frame.value.tolist())


def test_columns_without_given_names_are_read_by_name_where_they_can_be():
    loop = OpenLoop(BOX)
    loop.add(pd.DataFrame({"x2": [0.3], "x0": [0.1], "x1": [0.2]}), [1])
    loop.add(pd.DataFrame({"x1": [0.1], "x2": [0.2], "x3": [0.3]}), [1])
    assert held(loop)[0] == [{"x0": 0.1, "x1": 0.2, "x2": 0.3}] * 2


def test_an_input_may_share_a_name_with_a_column_of_the_history():
    bounds = {"value": (0, 1), "stage": (0, 1)}
    first, second = MamBO(bounds), OpenLoop(bounds)
    first.add({"value": 0.25, "stage": 0.5}, 7)
    second.add(first.result().history.to_frame())
    assert held(second) == ([{"value": 0.25, "stage": 0.5}], [7])


@pytest.mark.filterwarnings("ignore:The first model fails")  # The added 100 is an outlier.
def test_earlier_data_outlives_fixing_an_input_or_dropping_an_option(named_result):
    loop = MamBO(NAMED | {"servers": (5, 5), "rule": Choice("fifo", "priorité")}, seed=0)
    with pytest.warns(BotorchWarning, match="'lifo'.*outside"):
        loop.add(named_result.history)
    loop.add({"rate": 1.0, "rule": "fifo"}, 100.0)
    assert loop.ask()[0].x["servers"] == 5
    result = loop.result()
    assert result.n_evaluations == 17 and result.history[0].x["servers"] == 3
    assert result.x["servers"] == 5 and result.x["rule"] in ("fifo", "priorité")


@pytest.mark.parametrize(
    "values",
    [
        np.ma.array([2.0, 0.0], mask=[False, True]),
        np.ma.array([2, 0], mask=[False, True]),
        [2.0, np.ma.masked],
        [2.0, pd.NA],
        pd.Series([2, None], dtype="Int64"),
        pd.Series([2.0, pd.NA], dtype=object),
    ],
)
def test_missing_values_are_failed_calls(values):
    loop = OpenLoop(BOX, replications=2)
    loop.tell(loop.ask()[0], values)
    loop.add(points(2, 3), values)
    np.testing.assert_equal(held(loop)[1], [2, np.nan] * 2)


@pytest.mark.parametrize("missing", [np.ma.masked, pd.NA])
def test_a_missing_value_never_wins(missing):
    result = run(lambda x: missing if x[0] > 0.5 else 1.0, budget=6, initial_points=5)
    assert result.x[0] <= 0.5 and any(np.isnan(e.value) for e in result.history)
    assert all(np.isnan(e.value) == (e.x[0] > 0.5) for e in result.history)
