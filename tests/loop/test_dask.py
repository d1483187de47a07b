import itertools
import os
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import dask
import numpy as np
import pytest
from botorch.exceptions import BotorchWarning
from distributed import Client

from benchmarks.cluster import local_cluster
from benchmarks.soak import soak
from tests.helpers import bowl, run
from tests.loop.test_objectives import check_awkward_objectives
from tests.loop.test_parallel import wait_until
from tests.loop.test_storage import stored_calls

pytestmark = pytest.mark.slow

# These leave the search out of it.
DESIGN = {"budget": 12, "initial_points": 12}


@contextmanager
def client_of(workers, threads=1, processes=False):
    with local_cluster(workers, threads, processes) as cluster, Client(cluster) as client:
        yield client


def meeting(folder, size, x, seed):
    """Fails unless `size` calls have been under way at once."""
    (folder / str(seed)).touch()
    wait_until(lambda: len(list(folder.iterdir())) >= size)
    return bowl(x)


def napping(x):
    time.sleep(0.05)
    return bowl(x)


def test_workers_that_join_late_are_used(tmp_path):
    with client_of(0) as client:
        threading.Timer(0.5, client.cluster.scale, [3]).start()
        result = run(partial(meeting, tmp_path, 3), executor=client.get_executor(), **DESIGN)
    assert result.n_evaluations == 12


def test_an_adaptive_cluster_grows_from_nothing(tmp_path):
    with client_of(0) as client:
        client.cluster.adapt(maximum=3, interval="50ms", target_duration="10ms", wait_count=1000)
        result = run(partial(meeting, tmp_path, 3), executor=client.get_executor(), **DESIGN)
    assert result.n_evaluations == 12


def test_two_runs_on_one_client_share_no_value():
    def noise(x):
        time.sleep(0.05)
        return np.random.default_rng().random()

    with client_of(1, threads=2) as client, ThreadPoolExecutor(2) as pool:
        results = pool.map(lambda _: run(noise, executor=client.get_executor(), **DESIGN), "ab")
        assert len({e.value for result in results for e in result.history}) == 24


@pytest.mark.parametrize("lost", ["client", "cluster"])
def test_calls_lost_with_the_cluster_stay_pending(tmp_path, lost):
    options = {"storage": tmp_path / "run.db", "catch": Exception, **DESIGN}
    calls = itertools.count(1)
    with client_of(1, threads=3) as client:

        def close_once(evaluation):
            if next(calls) == 2:
                (client if lost == "client" else client.cluster).close()

        with pytest.raises(BrokenExecutor) as caught:
            run(napping, executor=client.get_executor(), callback=close_once, **options)
    assert 2 <= caught.value.partial_result.n_evaluations == stored_calls(options["storage"]) < 12
    assert np.isfinite([e.value for e in run(bowl, **options).history]).sum() == 12


def test_a_scheduler_that_stops_answering_ends_the_run(monkeypatch):
    monkeypatch.setattr("botorch_mambo.loop._execution.executors._SILENCE_SECONDS", 1)
    with client_of(0) as client, pytest.raises(BrokenExecutor, match="not answered"):
        monkeypatch.setattr(client, "nthreads", lambda: 1 / 0)
        run(executor=client.get_executor())


def test_waiting_for_workers_warns_and_has_an_end(monkeypatch):
    monkeypatch.setattr("botorch_mambo.loop._execution.executors._NOTICE_SECONDS", 0)
    monkeypatch.setattr("botorch_mambo.loop._execution.executors._VACANCY_SECONDS", 1)
    with (
        client_of(0) as client,
        pytest.warns(BotorchWarning, match="no worker"),
        pytest.raises(BrokenExecutor, match="no worker"),
    ):
        run(executor=client.get_executor())


def test_a_timeout_leaves_out_the_wait_for_a_worker():
    def objective(x):
        time.sleep(600 * (x[0] > 0.6))
        return 1.0

    with client_of(0) as client, pytest.warns(BotorchWarning, match="`call_timeout`"):
        threading.Timer(1, client.cluster.scale, [1]).start()
        history = run(objective, executor=client.get_executor(), call_timeout=0.5, **DESIGN).history
    assert len(history) == 12 and all(np.isnan(e.value) == (e.x[0] > 0.6) for e in history)


def test_a_killed_worker_is_no_failed_call_and_workers_load_nothing_of_ours(tmp_path):
    def dying(x, seed):
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os._exit(1)
        return float(x.sum())

    def loaded():
        import sys

        return {"torch", "botorch_mambo"} & set(sys.modules)

    # Dask gives up on the call at once, so it is ours to send again.
    impatient = dask.config.set({"distributed.scheduler.allowed-failures": 0})
    with impatient, client_of(1, processes=True) as client:
        result = run(dying, executor=client.get_executor(), catch=Exception, **DESIGN)
        assert list(client.run(loaded).values()) == [set()]
    assert (tmp_path / "killed").exists()
    assert np.isfinite([e.value for e in result.history]).sum() == 12


def test_soak():
    found = soak(calls=90, kills=2, workers=2, nap=0.1)
    assert (found["stored"], found["driver_kills"]) == (90, 2)
    assert found["lost"] == found["repeated"] == found["failed"] == found["bad_reads"] == 0
    assert found["received"] >= 88 and found["worker_kills"] and found["reads"]


def test_nothing_that_an_objective_returns_or_raises_hangs_the_run():
    with client_of(2) as client:
        check_awkward_objectives(client.get_executor())
