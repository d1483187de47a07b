import itertools
import math
import os
import pickle
import signal
import threading
import time
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
from botorch.exceptions import BotorchWarning

from botorch_mambo.loop._execution.task import Finished, Task
from botorch_mambo.loop._planning.planner import Planner
from tests.helpers import bowl, noisy_bowl, python, run
from tests.loop.test_storage import CONTEXT, stored_calls


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def dying_once(folder, x, seed):
    """Kills its own worker process on about the fifteenth call."""
    (folder / str(seed)).touch()
    if len(list(folder.iterdir())) >= 15 and not (folder / "killed").exists():
        (folder / "killed").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return noisy_bowl(x, seed)


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, partial(ProcessPoolExecutor, mp_context=CONTEXT)]
)
@pytest.mark.slow
def test_pools_spend_the_budget_on_independent_repeatable_calls(pool):
    with pool(3) as executor:
        result = run(budget=40, executor=executor)
    assert len({e.value for e in result.history}) == 40 and bowl(result.x) < 0.02
    serial = {e.value for e in run(budget=40).history if e.stage == "initial"}
    assert serial <= {e.value for e in result.history}


@pytest.mark.slow
def test_a_slow_call_holds_up_no_other():
    calls, others_done = itertools.count(), threading.Event()

    def objective(x, seed):
        call = next(calls)
        if call == 0:
            assert others_done.wait(60)
        elif call == 29:
            others_done.set()
        return noisy_bowl(x, seed)

    with ThreadPoolExecutor(2) as executor:
        result = run(objective, executor=executor)
    assert result.n_evaluations == 30 and 0 in [e.request for e in result.history[-2:]]


def test_calls_in_flight_are_kept_when_one_raises():
    calls, together = itertools.count(), threading.Barrier(3)

    def objective(x):
        together.wait(60)
        if next(calls) == 0:
            raise KeyError
        time.sleep(0.3)
        return bowl(x)

    with ThreadPoolExecutor(3) as executor, pytest.raises(KeyError) as caught:
        run(objective, executor=executor)
    assert caught.value.partial_result.n_evaluations == 2


@pytest.mark.slow
def test_a_broken_pool_raises_and_the_run_resumes(tmp_path):
    (folder := tmp_path / "calls").mkdir()
    options = {"storage": tmp_path / "run.db", "catch": Exception}
    with ProcessPoolExecutor(2, CONTEXT) as executor, pytest.raises(BrokenExecutor) as caught:
        run(partial(dying_once, folder), executor=executor, **options)
    assert caught.value.partial_result.n_evaluations >= 12
    assert np.isfinite([e.value for e in run(**options).history]).sum() == 30


def test_an_executor_of_unknown_size_warns():
    class Wrapper(Executor):
        def submit(self, *arguments):
            return pool.submit(*arguments)

    with ThreadPoolExecutor(1) as pool, pytest.warns(BotorchWarning, match="pass `workers`"):
        assert run(budget=8, executor=Wrapper()).n_evaluations == 8


@pytest.mark.slow
def test_an_executors_own_error_is_no_failed_call(tmp_path):
    options = {"storage": tmp_path / "run.db", "catch": Exception, "budget": 8}
    with ProcessPoolExecutor(1, CONTEXT) as executor, pytest.raises(Exception, match="pickle"):
        run(lambda x: 1.0, executor=executor, **options)
    assert stored_calls(options["storage"]) == 0


def test_cancelled_calls_are_sent_again():
    class Flaky(ThreadPoolExecutor):
        submissions = itertools.count()

        def submit(self, task):
            if next(self.submissions) != 2:
                return super().submit(task)
            (future := Future()).cancel()
            return future

    with Flaky(2) as executor:
        result = run(budget=8, executor=executor, catch=Exception)
    assert np.isfinite([e.value for e in result.history]).sum() == 8


def test_a_task_needs_nothing_of_ours_on_the_worker():
    sent = pickle.dumps(Task(math.sqrt, (-1,), {}, (ValueError,), 60)).hex()
    code = f"import pickle, sys; print(pickle.loads(bytes.fromhex({sent!r}))().hex(), *sys.modules)"
    result, *modules = python("-c", code).split()
    assert isinstance(Finished.of(bytes.fromhex(result)).error, ValueError)
    assert not {"botorch_mambo", "torch", "numpy"} & set(modules)


@pytest.mark.slow
def test_values_are_stored_and_workers_fed_while_the_planner_thinks(tmp_path, monkeypatch):
    path, plan, sizes, seen = tmp_path / "run.db", Planner.plan, [], []

    def slow_plan(planner, q, space):
        sizes.append(q)
        ledger = planner.ledger
        before, asked = len(ledger.calls), ledger.committed
        if len(sizes) == 1:
            time.sleep(0.3)  # Longer than a call, so that later plans keep calls in reserve.
        elif not seen and asked - before > 2:
            # Only two calls are in flight, so the others must start during this plan.
            wait_until(lambda: stored_calls(path) == asked)
            seen.append(len(ledger.calls) - before)
        return plan(planner, q, space)

    monkeypatch.setattr(Planner, "plan", slow_plan)
    with ThreadPoolExecutor(2) as executor:
        options = {"storage": path, "initial_points": 20, "executor": executor}
        result = run(lambda x: time.sleep(0.06) or bowl(x), budget=24, **options)
    assert seen == [0] and result.n_evaluations == stored_calls(path) == 24


@pytest.fixture
def ctrl_c_raises():
    """A shell starts its background jobs with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c_raises")
def test_ctrl_c_during_a_plan_keeps_the_values(monkeypatch):
    plan, interrupted = Planner.plan, threading.Event()

    def interrupted_plan(planner, q, space):
        if planner.ledger.has_values and not interrupted.is_set():
            interrupted.set()
            os.kill(os.getpid(), signal.SIGINT)
        return plan(planner, q, space)

    monkeypatch.setattr(Planner, "plan", interrupted_plan)
    seen = []
    with ThreadPoolExecutor(2) as executor, pytest.warns(BotorchWarning, match="Interrupted"):
        result = run(executor=executor, callback=seen.append)
    assert result.stop_reason == "interrupt" and result.n_evaluations >= len(seen) > 0


def hanging(x):
    if x[0] > 0.6:
        time.sleep(600)
    return bowl(x)


@pytest.mark.parametrize(
    "pool", [nullcontext, partial(ThreadPoolExecutor, 2), partial(ProcessPoolExecutor, 2, CONTEXT)]
)
@pytest.mark.slow
def test_calls_that_hang_fail_and_hold_no_worker(pool):
    starts = [[0.7] * 3, [0.8] * 3, [0.9] * 3, [0.1] * 3, [0.2] * 3]
    options = {"budget": 10, "x0": starts, "replications": 2, "call_timeout": 0.4}
    with pool() as executor, pytest.warns(BotorchWarning, match="`call_timeout`"):
        history = run(hanging, executor=executor, **options).history
    assert len(history) == 10 and all(np.isnan(e.value) == (e.x[0] > 0.6) for e in history)


def test_a_timeout_stops_python_code_and_passes_errors_on():
    stopped = threading.Event()

    def spin(x):
        try:
            while True:
                time.sleep(0.001)
        finally:
            stopped.set()

    _, error, *_ = Task(spin, (0,), {}, (), 0.2)()
    assert isinstance(error, TimeoutError) and stopped.wait(60)
    with pytest.raises(ZeroDivisionError):
        Task(lambda x: 1 / x, (0,), {}, (KeyError,), 60)()


def test_workers_that_cannot_even_time_out_end_the_run(monkeypatch):
    class Frozen(ThreadPoolExecutor):
        def submit(self, task):
            (future := Future()).set_running_or_notify_cancel()
            return future

    monkeypatch.setattr("botorch_mambo.loop._execution.pending_calls._GRACE_SECONDS", 0)
    failed = []
    with pytest.raises(BrokenExecutor, match="Every worker"), pytest.warns(BotorchWarning):
        run(executor=Frozen(2), call_timeout=0.01, callback=failed.append)
    assert len(failed) >= 2 and np.isnan([e.value for e in failed]).all()


FORK_AFTER_OPENMP = """
import multiprocessing, os, threading, torch
from concurrent.futures import ProcessPoolExecutor
from botorch_mambo import minimize

def objective(x):
    return float(x.sum() + 0 * torch.ones(500_000).exp().sum())

def give_up():
    for child in multiprocessing.active_children():
        child.kill()
    os._exit(1)

torch.set_num_threads(2)
objective(torch.ones(1))
(timer := threading.Timer(120, give_up)).start()
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(minimize(objective, [(0, 1)], 4, initial_points=4, executor=pool).n_evaluations)
timer.cancel()
"""


@pytest.mark.slow
def test_a_pool_that_forks_after_torch_has_run_does_not_deadlock():
    assert python("-c", FORK_AFTER_OPENMP, OMP_WAIT_POLICY="passive").strip() == "4"
