import itertools
import os
import signal
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from botorch.exceptions import BotorchWarning
from distributed import Client, LocalCluster

from tests.helpers import bowl, noisy_bowl, run
from tests.loop.test_storage import CONTEXT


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
def test_pools_spend_the_budget_on_independent_repeatable_calls(pool):
    with pool(3) as executor:
        result = run(budget=40, executor=executor)
    assert len({e.value for e in result.history}) == 40 and bowl(result.x) < 0.02
    serial = {e.value for e in run(budget=40).history if e.stage == "initial"}
    assert serial <= {e.value for e in result.history}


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


def test_dask_survives_a_killed_worker(tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    local |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        result = run(partial(dying_once, tmp_path), budget=40, executor=client.get_executor())
        unseeded = run(
            lambda x: np.random.default_rng().random(), budget=12, executor=client.get_executor()
        )
    assert (tmp_path / "killed").exists() and bowl(result.x) < 0.02
    assert np.isfinite([e.value for e in result.history]).sum() == 40
    assert len({e.value for e in unseeded.history}) == 12
