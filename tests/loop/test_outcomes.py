import pickle

import numpy as np
import pandas as pd
import pytest
from botorch.exceptions import BotorchWarning

from botorch_mambo import MamBO, maximize
from botorch_mambo._readers.outcomes import Outcome
from botorch_mambo.loop._data.ledger import ALLOCATION, SEARCH, Ledger, Order
from botorch_mambo.loop._mambo import OpenLoop
from tests.helpers import BOX, bowl, noisy_bowl, run

GOAL = {"metric": "cost", "limits": {"wait": (None, 5.0)}}


def recorded(loop):
    first, calls = loop.run.ledger.objectives[0], loop.run.ledger.recorded
    others = [{name: pair for name, pair in c.outputs.items() if name != first} for c in calls]
    return [(*call.outputs[first], rest) for call, rest in zip(calls, others, strict=True)]


def simulate(x):
    return None if x[2] > 0.8 else {"cost": (-bowl(x), 0.01), "wait": (x[2], 0.1), "size": 3}


@pytest.fixture(scope="module")
def result():
    return maximize(simulate, BOX, 12, seed=0, progress=False, initial_points=8, **GOAL)


def test_metrics_reach_the_result_and_the_history(result):
    assert result.metrics["cost"] == (result.mean, result.sem)
    assert result.metrics["wait"][0] == pytest.approx(result.x[2], abs=0.2)
    assert result.feasibility > 0.99 and result.failure_rate == 0 and "wait" in str(result)
    frame = result.history.to_frame()
    good = frame[frame.x2 <= 0.8]
    assert 0 < len(good) < len(frame) and frame[frame.x2 > 0.8].value.isna().all()
    assert good.cost.equals(good.value) and good.wait.equals(good.x2) and (good["size"] == 3).all()
    assert (good["sem"] == 0.01).all() and (good.wait_sem == 0.1).all()


def test_an_evaluation_still_unpacks_to_seven(result):
    evaluation = next(e for e in pickle.loads(pickle.dumps(result.history)) if e.value < 0)
    request, stage, point, value, best, best_sem, x = evaluation
    assert evaluation.metrics["cost"] == (value, evaluation.sem) and 0 <= evaluation.seed < 2**31


def test_a_history_is_added_with_its_metrics_and_sems(result):
    frame = result.history.to_frame()
    expected = [
        (e.value, e.sem, {name: e.metrics[name] for name in ("wait", "size") if name in e.metrics})
        for e in result.history
    ]
    for arguments in [
        (result.history,),
        (frame,),
        (frame[["x0", "x1", "x2"]], frame[["size", "wait_sem", "wait", "cost", "cost_sem"]]),
        ([e.x for e in result.history], [simulate(e.x) for e in result.history]),
    ]:
        loop = OpenLoop(BOX, **GOAL)
        loop.add(*arguments)
        np.testing.assert_equal(recorded(loop), expected)
    other = OpenLoop(BOX, metric="size")
    other.add(frame)
    assert np.nanmax(other.run.ledger.table.value) == 3 and not other.run.ledger.has_sems


def test_data_that_lacks_a_limited_metric_warns():
    with pytest.warns(BotorchWarning, match="no 'wait'"):
        MamBO(BOX, **GOAL).add([[0.1, 0.2, 0.3]], [1.0])


def test_limits_that_no_point_meets_are_said_so():
    def hopeless(x, seed):
        return {"cost": bowl(x), "wait": 9 + noisy_bowl(x, seed)}

    with pytest.warns(BotorchWarning, match="nearest miss"):
        result = run(hopeless, budget=10, **GOAL)
    assert result.feasibility < 0.05 and "nearest miss" in str(result)


def test_the_failure_rate_is_that_of_the_answer():
    loop = MamBO(BOX)
    loop.add([[0.1, 0.2, 0.3]], [[1.0, None, 1.1, 0.9]])
    assert loop.result().failure_rate == 0.25 and "25% of the calls" in str(loop.result())


def test_a_tuple_is_an_estimate_unless_it_could_be_two_replications():
    loop = OpenLoop(BOX, replications=2)
    first, second, third = loop.ask(3)
    with pytest.warns(BotorchWarning, match=r"two replications.*\[\(mean, sem\)\]"):
        loop.tell(first, (1.0, 2.0))
    loop.tell(second, [(3.0, 0.3)])
    loop.tell(second, (4.0, 0.4))
    loop.tell(third, (5.0, 0.5))
    table = loop.run.ledger.table
    assert table.value.tolist() == [1, 2, 3, 4, 5]
    np.testing.assert_equal(table.sem, [np.nan, np.nan, 0.3, 0.4, 0.5])


def test_added_estimates():
    loop, X = OpenLoop(BOX), [[0.1, 0.2, 0.3]]
    loop.add(X, [[(1.0, 0.1)]])
    loop.add(X, pd.DataFrame({"sem": [0.2], "mean": [2.0]}))
    with pytest.warns(BotorchWarning, match="two replications"):
        loop.add(X, [(3.0, 4.0)])
    np.testing.assert_equal(
        recorded(loop), [(1, 0.1, {}), (2, 0.2, {}), (3, np.nan, {}), (4, np.nan, {})]
    )


def test_a_key_that_is_no_number_does_not_cost_the_call():
    loop = OpenLoop(BOX, **GOAL)
    with pytest.warns(BotorchWarning, match="'log'.*not recorded"):
        loop.tell(loop.ask()[0], {"cost": 1.0, "wait": pd.NA, "log": ["fine"]})
    np.testing.assert_equal(recorded(loop), [(1, np.nan, {"wait": (np.nan, np.nan)})])


@pytest.mark.parametrize(
    ("returned", "options", "message"),
    [
        ({"cost": 1}, {}, r"\['cost'\], and `metric` is None"),
        ({"Cost": 1, "wait": 1}, GOAL, "`metric` is 'cost'"),
        ({"cost": 1}, GOAL, "no 'wait'"),
        (1.0, GOAL, "no 'wait'"),
        ({"cost": 1, "wait": "long"}, GOAL, r"objective\['wait'\]"),
        ((1.0, -0.1), {}, "sem cannot be below zero"),
        ([1.0, 0.1], {}, r"tuple \(mean, sem\)"),
        (1.0, {"limits": GOAL["limits"]}, "`limits` needs `metric`"),
        (1.0, {"metric": "cost", "limits": {"wait": 5}}, r"\(low, high\)"),
        (1.0, {"metric": "cost", "limits": {"wait": (5, 1)}}, "low below high"),
        (1.0, {"metric": "cost", "limits": {"cost": (0, 1)}}, "second name"),
        (1.0, {"common_seeds": True}, "`seed` parameter"),
        (1.0, {"call_timeout": 0}, "`call_timeout`"),
    ],
)
def test_bad_outcomes_and_goals_name_the_fix(returned, options, message):
    with pytest.raises(ValueError, match=message):
        run(lambda x: returned, **options)


def test_common_seeds_are_shared_between_points_and_fresh_at_the_close():
    given = []
    history = run(
        lambda x, seed: given.append(seed) or noisy_bowl(x, seed), budget=20, common_seeds=True
    ).history
    assert given == [e.seed for e in history]
    assert len({(e.point, e.seed) for e in history}) == 20
    closing = {e.seed for e in history if e.stage == "confirmation"}
    earlier = [e.seed for e in history if e.stage != "confirmation"]
    assert closing and closing.isdisjoint(earlier) and len(set(earlier)) < len(earlier)


def test_the_ledger_gives_arrays_that_stay_as_they_were():
    ledger = Ledger(1, 2, seed=0)
    for i, (stage, stream) in enumerate([(SEARCH, 4), (SEARCH, 5), (ALLOCATION, None)]):
        ledger.place(Order(ledger.number(np.array([i % 2, 0.0])), 2, stage, stream=stream))
    ledger.enter(0, 1, Outcome(1.0, 0.1, {"wait": (2.0, 0.2)}))
    before = ledger.table
    ledger.freeze()
    ledger.enter(1, 0, Outcome(3.0))
    assert len(ledger.table.value) == 1 and 0 in ledger.open_slots[1] and not ledger.awaits(1, 0)
    ledger.thaw()
    ledger.enter(2, 0, Outcome())
    table = ledger.table
    assert before.value.tolist() == [1] and table.point.tolist() == [0, 1, 0]
    assert table.stream.tolist() == [5, 5, -1] and table.seed[0] == table.seed[1] != table.seed[2]
    assert ledger.in_stages(SEARCH).tolist() == [True, True, False]
    assert ledger.matrix.tolist() == [[0, 0], [1, 0]] and ledger.ordered_counts().tolist() == [4, 2]
    np.testing.assert_equal(ledger.metrics(["wait"])[1][:, 0], [0.2, np.nan, np.nan])
