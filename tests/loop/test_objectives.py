"""The kinds of objective: with `args`, asynchronous, deterministic, and hard to send home."""

import asyncio
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
from botorch.exceptions import BotorchWarning
from scipy.optimize import LinearConstraint

from botorch_mambo import Choice, MamBO
from botorch_mambo.loop._planning.planner import Planner
from tests.helpers import BOX, bowl, noisy_bowl, run, trace
from tests.loop.test_storage import CONTEXT

# These leave the search out of it.
DESIGN = {"budget": 6, "initial_points": 6}


def scaled(x, factor, offset, seed):
    return factor * noisy_bowl(x, seed) + offset


async def waiting(x, factor, offset, seed):
    await asyncio.sleep(0)
    return scaled(x, factor, offset, seed)


@pytest.mark.parametrize("objective", [scaled, waiting])
@pytest.mark.parametrize(
    "pool", [nullcontext, partial(ThreadPoolExecutor, 2), partial(ProcessPoolExecutor, 1, CONTEXT)]
)
@pytest.mark.slow
def test_args_follow_the_point_and_a_coroutine_is_awaited(objective, pool):
    with pool() as executor:
        history = run(objective, args=(2, 5), executor=executor, **DESIGN).history
    assert len(history) == 6 and all(e.value == scaled(e.x, 2, 5, e.seed) for e in history)


def test_args_may_fill_seed_or_be_one_value():
    assert {e.value for e in run(lambda x, seed: seed, args=7, **DESIGN).history} == {7}


def test_a_coroutine_is_awaited_inside_a_running_event_loop():
    async def notebook():
        return run(waiting, args=(1, 0), **DESIGN)

    assert trace(asyncio.run(notebook())) == trace(run(**DESIGN))


@pytest.mark.slow
def test_a_coroutine_that_times_out_is_cancelled():
    cancelled = threading.Event()

    async def objective(x):
        try:
            await asyncio.sleep(600 * (x[0] == 1))
        except asyncio.CancelledError:
            cancelled.set()
            raise
        return 1.0

    with pytest.warns(BotorchWarning, match="`call_timeout`"):
        history = run(objective, budget=4, x0=[1, 1, 1], call_timeout=0.5).history
    assert np.isnan(history[0].value) and cancelled.wait(30)
    with pytest.raises(TypeError, match="`callback` is not awaited"):
        run(callback=objective)


class SolverError(Exception):
    """It pickles, but cannot be unpickled."""

    def __init__(self, code, log):
        super().__init__(f"exit {code}: {log}")
        self.code = code


def awkward(x, kind):
    if kind == "raise" and x[0] > 0.5:
        raise SolverError(3, "diverged")
    if kind == "stop":
        raise StopIteration(threading.Lock())
    if kind == "generator":
        return (value for value in x)
    return (
        {"cost": bowl(x), "log": SolverError(0, ""), "lock": threading.Lock()}
        if kind == "dict"
        else 1
    )


def check_awkward_objectives(executor):
    attempt = partial(run, awkward, executor=executor, **DESIGN)
    history = attempt(args="raise", catch=SolverError).history
    assert {(e.x[0] > 0.5, np.isnan(e.value)) for e in history} == {(True, True), (False, False)}
    with pytest.raises(SolverError, match=r"(?s)exit 3: diverged.*in awkward") as caught:
        attempt(args="raise")
    assert caught.value.code == 3
    with pytest.raises(StopIteration):
        attempt(args="stop")
    with pytest.raises(ValueError, match="`objective` must hold real numbers"):
        attempt(args="generator")
    with pytest.warns(BotorchWarning, match="'(log|lock)'.*not recorded"):
        history = attempt(args="dict", metric="cost").history
    assert [e.value for e in history] == [bowl(e.x) for e in history] and len(history) == 6


@pytest.mark.slow
def test_nothing_that_an_objective_returns_or_raises_breaks_a_pool():
    with ProcessPoolExecutor(1, CONTEXT) as executor:
        check_awkward_objectives(executor)


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
@pytest.mark.slow
def test_a_deterministic_run_repeats_no_call_and_returns_its_best_value(preset):
    def objective(x):
        return None if x[2] > 0.8 else {"cost": bowl(x), "size": x[2]}

    options = {"metric": "cost", "x0": [[0.5] * 3] * 2, "preset": preset}
    result = run(objective, budget=24, deterministic=True, **options)
    assert len({e.point for e in result.history}) == result.n_evaluations == 24
    assert result.mean == np.nanmin([e.value for e in result.history]) == bowl(result.x)
    assert result.sem == 0 and result.metrics["size"] == (result.x[2], 0)
    assert result.stop_reason == "budget"


@pytest.mark.parametrize("pool", [nullcontext, partial(ThreadPoolExecutor, 3)])
def test_a_deterministic_run_ends_when_its_grid_is_used_up(pool):
    problem = {
        "bounds": {"a": (0, 1), "n": (0, 2), "rule": Choice("x", "y")},
        "step": {"a": 0.5},
        "integer": ["n"],
        "constraints": LinearConstraint([2, 1, 0], ub=2),
        "data": ({"a": 0.5, "n": 0, "rule": "x"}, 0.5),
    }
    with pool() as executor:
        result = run(lambda p: p["a"] + p["n"], deterministic=True, executor=executor, **problem)
    assert len({e.point for e in result.history}) == result.n_evaluations == 12
    assert (result.stop_reason, result.mean, result.sem) == ("exhausted", 0, 0)


def test_the_last_point_of_a_large_grid_is_found(monkeypatch):
    monkeypatch.setattr(Planner, "_can_model", lambda _: False)
    grid = np.stack(np.meshgrid(*[np.arange(20)] * 3), -1).reshape(-1, 3)
    data = np.delete(grid, 5000, 0), np.zeros(7999)
    loop = MamBO([(0, 19)] * 3, seed=0, integer=range(3), deterministic=True, data=data)
    assert [request.x.tolist() for request in loop.ask(3)] == [grid[5000].tolist()]
    assert not loop.ask()


@pytest.mark.parametrize("option", [{"replications": 2}, {"floor": 0.1}, {"allocation": "equal"}])
def test_deterministic_refuses_options_that_repeat(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}` asks"):
        MamBO(BOX, deterministic=True, **option)
