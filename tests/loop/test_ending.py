"""Every planned end chooses the answer and measures it. A simulated clock stands in for time."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from botorch_mambo import MamBO, load_result, maximize, minimize, pareto
from botorch_mambo.loop._execution import on_worker, pace, parallel, runner
from botorch_mambo.loop._execution.pace import Pace
from botorch_mambo.loop._mambo import OpenLoop
from botorch_mambo.loop._planning import convergence, ending
from tests.helpers import BOX, bowl, drive, noisy_bowl, run, trace

WAYS = {"cost": "minimize", "loss": "minimize"}
PLANE = BOX[:2]


def trade(x, seed):
    noise = np.random.default_rng(seed).normal(0, 0.01, 2) + (x[1] - 0.4) ** 2
    return {"cost": x[0] + noise[0], "loss": 1 - x[0] ** 0.5 + noise[1]}


def stages(result):
    return [call.stage for call in result.history]


class Clock:
    now = 0.0

    def timing(self, objective, seconds):
        """The objective, taking `seconds(number of the call)` on this clock."""
        numbers = iter(range(10**6))

        def timed(x, seed):
            self.now += seconds(next(numbers))
            return objective(x, seed)

        return timed


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    names = dict.fromkeys(("time", "monotonic", "perf_counter"), lambda: clock.now)
    for module in (on_worker, pace, parallel, runner):
        monkeypatch.setattr(module, "time", SimpleNamespace(**names))
    return clock


DURATIONS = {
    "steady": lambda number: 100,
    "few": lambda number: 400,
    "varied": lambda number: np.random.default_rng(number).uniform(40, 160),
    "slow first call": lambda number: 50 if number else 1900,
    "slowing": lambda number: 20 + 5 * number,
}


@pytest.mark.parametrize("name", DURATIONS)
def test_the_closing_calls_fit_into_a_time_limit(name, clock):
    result = run(clock.timing(noisy_bowl, DURATIONS[name]), budget=None, time_limit=3600)
    assert result.stop_reason == "time_limit" and 0.85 * 3600 <= clock.now <= 3600
    assert stages(result)[-2:] == ["confirmation"] * 2 and "search" in stages(result)
    assert np.array_equal(result.x, result.history[-1].x)


def test_a_front_is_measured_within_a_time_limit(clock):
    objective = clock.timing(trade, DURATIONS["steady"])
    result = pareto(objective, PLANE, objectives=WAYS, time_limit=3000, seed=0, progress=False)
    assert result.stop_reason == "time_limit" and 2500 <= clock.now <= 3000
    assert stages(result)[-6:] == ["confirmation"] * 6 and len(result.front) > 2


def test_a_run_without_noise_uses_all_its_time(clock):
    objective = clock.timing(lambda x, seed: bowl(x), DURATIONS["few"])
    result = run(objective, budget=None, time_limit=3600, deterministic=True)
    assert (result.stop_reason, result.n_evaluations) == ("time_limit", 9)
    assert stages(result).count("initial") < 5


def test_ample_time_changes_nothing(clock):
    result = run(clock.timing(noisy_bowl, DURATIONS["steady"]), budget=20, time_limit=1e5)
    assert result.stop_reason == "budget" and stages(result) == stages(run(budget=20))


def test_each_sitting_of_a_stored_run_ends_measured(clock, path):
    counts = [0]
    for limit in (2500, 1000):
        objective = clock.timing(noisy_bowl, DURATIONS["steady"])
        made = stages(run(objective, budget=None, time_limit=limit, storage=path))[counts[-1] :]
        assert "search" in made and made[-4:] == ["confirmation"] * 4
        counts.append(counts[-1] + len(made))


@pytest.mark.parametrize(
    ("state", "calls"),
    [((), 9), ((4,), 36), ((4, [90, 0], 3), 9 + 8 + 9 + 9 - 3), ((1, [0, 0]), 7), ((100,), 99)],
)
def test_the_calls_that_fit_by_hand(state, calls, clock):
    """The margin and three plans take 35.2 s, which leaves 999.8 s."""
    timer = Pace(1035)
    timer.note_call(100, 0)
    timer.note_plan(10, 1)
    assert timer.affordable(*state) == calls


def test_an_executor_measures_the_answer_when_time_is_short(monkeypatch):
    """Time is counted in calls here, so that a busy machine cannot change the outcome."""
    ended = []

    def affordable(self, workers, running, queued):
        return max(0, 30 - len(ended) - len(running) - queued)

    monkeypatch.setattr(Pace, "affordable", affordable)
    with ThreadPoolExecutor(3) as pool:
        result = run(budget=None, time_limit=1e4, executor=pool, callback=ended.append)
    assert result.stop_reason == "time_limit" and 28 <= result.n_evaluations <= 30
    assert [call.stage for call in sorted(result.history, key=lambda e: e.request)][-4:] == [
        "confirmation"
    ] * 4


def test_a_run_needs_a_budget_or_a_time_limit():
    for options in ({}, {"tolerance": 0.1}, {"time_limit": np.inf}):
        with pytest.raises(TypeError, match="`budget`.*`time_limit`"):
            minimize(bowl, BOX, **options)


@pytest.mark.parametrize("tolerance", [0, -1, np.nan, np.inf, True, "0.1", {"cost": 1}])
def test_a_tolerance_is_a_positive_number(tolerance):
    with pytest.raises(ValueError, match="`tolerance`"):
        run(tolerance=tolerance)


def test_a_tolerance_ends_the_run_near_the_optimum_in_any_units():
    def profit(x, seed):
        return 7 - 1024 * noisy_bowl(x, seed)

    low = run(budget=400, tolerance=0.05)
    high = maximize(profit, BOX, 400, 0, progress=False, tolerance=1024 * 0.05)
    for result in (low, high):
        assert result.stop_reason == "converged" and result.n_evaluations < 80
        assert bowl(result.x) < 0.05 and stages(result)[-4:] == ["confirmation"] * 4
    assert run(budget=low.n_evaluations + 10, tolerance=1e-4).stop_reason == "budget"


def test_more_gain_is_expected_of_an_objective_that_the_model_cannot_explain(monkeypatch):
    monkeypatch.setattr(convergence, "_gain_of_best", lambda view, rows: 1 / view.seen.dataset.unit)

    def likely_gain(objective):
        run = drive(OpenLoop(PLANE, seed=0), objective, asks=24).run
        return convergence.likely_gain(run.ledger, run.config, run.planner.searcher.view(run.space))

    assert likely_gain(noisy_bowl) == pytest.approx(1)
    assert likely_gain(lambda x, seed: np.sin(1e9 * x.sum())) == pytest.approx(6)


def test_under_limits_a_run_converges_only_after_four_small_estimates_in_a_row(monkeypatch, path):
    estimates = [0, 0, 0, 9, 0, 0, 0, 0, 9]
    monkeypatch.setattr(ending, "likely_gain", lambda *_: estimates.pop(0))
    options = {"metric": "cost", "limits": {"loss": (None, 9)}, "tolerance": 1, "storage": path}
    for _ in range(30):  # Each sitting makes two calls, so the count must survive a resume.
        stops = iter([False, True])
        result = run(trade, PLANE, 400, callback=lambda _, s=stops: next(s), **options)
    assert estimates == [9] and result.stop_reason == "converged"


def test_a_converged_run_resumes_as_it_was_until_its_tolerance_changes(path):
    options = {"budget": 400, "tolerance": 0.05}
    whole, calls = run(**options), []
    last = whole.n_evaluations - 2
    cut = run(**options, storage=path, callback=lambda e: calls.append(e) or len(calls) == last)
    assert (cut.stop_reason, cut.n_evaluations) == ("callback", last)
    for _ in range(2):
        assert trace(run(**options, storage=path)) == trace(whole)
    assert load_result(path).stop_reason == "converged"
    assert run(budget=last + 8, tolerance=1e-4, storage=path).n_evaluations == last + 8


def test_no_run_converges_while_it_breaks_its_limits():
    def hopeless(x):
        return {"cost": 1.0, "wait": 9 + bowl(x)}

    options = {"metric": "cost", "limits": {"wait": (None, 5)}, "deterministic": True}
    with pytest.warns(match="nearest miss"):
        assert run(hopeless, PLANE, 25, tolerance=10, **options).stop_reason == "budget"


def test_a_front_converges_by_its_hypervolume():
    options = {"reference": {"cost": 1.1, "loss": 1.1}, "progress": False, "tolerance": 0.1}
    results = [pareto(trade, PLANE, 400, WAYS, seed, **options) for seed in range(5)]
    for result in results:
        assert result.stop_reason == "converged" and result.n_evaluations < 120
        assert stages(result)[-1] == "confirmation"
    assert np.median([result.hypervolume for result in results]) > 1.1**2 - 1 / 3 - 0.15


def test_finish_gives_the_closing_requests_and_then_none(path):
    with MamBO(BOX, seed=0, storage=path) as loop:
        searched = drive(loop, asks=14).result().n_evaluations
        loop.finish()
    copy = pickle.loads(pickle.dumps(loop))
    with MamBO(BOX, storage=path, model_options={"kernel": "rbf"}) as loop:
        result = drive(loop, asks=5).result()
        loop.finish()
        assert not loop.ask(3) and not loop.pending
    assert stages(result)[searched:] == ["confirmation"] * 4
    assert result.mean == pytest.approx(np.mean([e.value for e in result.history[searched:]]))
    assert copy._run.planner.ending.reason == "finished"
    with MamBO(BOX, storage=path) as loop:
        assert not loop.ask()
    with MamBO(BOX, storage=path, budget=100) as loop:
        assert loop.ask()


def test_finish_keeps_within_the_budget_and_its_closing_calls():
    loop = drive(MamBO(BOX, seed=0, budget=20), asks=12)
    loop.finish()
    assert drive(loop, asks=9).result().n_evaluations <= 20
    whole = drive(MamBO(BOX, seed=0, budget=20), asks=30)
    whole.finish()
    assert not whole.ask()


def test_finish_waits_for_a_first_value_and_for_agreeing_pins():
    loop = MamBO(BOX, seed=0)
    requests = loop.ask(2)
    loop.finish()
    assert not loop.ask()
    for request in requests:
        loop.tell(request, [noisy_bowl(request.x, seed) for seed in request.seeds])
    assert not loop.ask(fixed={0: 0.123})
    (request,) = loop.ask()
    assert request.replications == 4 and any((request.x == each.x).all() for each in requests)


def test_finish_needs_no_call_without_noise():
    loop = drive(MamBO(BOX, seed=0, deterministic=True), lambda x, seed: bowl(x), asks=3)
    loop.finish()
    assert not loop.ask()


def test_finish_measures_a_front():
    loop = drive(MamBO(PLANE, seed=0, objectives=WAYS), trade, asks=16)
    loop.finish()
    requests = loop.ask()
    assert len(requests) > 2 and not loop.ask()
    known = {e.x.tobytes() for e in loop.result().history}
    assert all(request.x.tobytes() in known for request in requests)
