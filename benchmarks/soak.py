"""A stored run on Dask while workers are killed and added, its driver is killed, and it is read.

Every worker imports this module anew, so what needs torch is imported inside the functions.
"""

import json
import math
import multiprocessing
import os
import random
import signal
import tempfile
import time
from collections import Counter
from contextlib import suppress
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from distributed import Client, LocalCluster

from benchmarks.cluster import local_cluster

_INPUTS = 6
_STALL_SECONDS = 300
_QUIET_END = 30  # calls after the last fault, so that it finds the run alive


def _drive(address: str, folder: Path, calls: int, nap: float, seed: int) -> None:
    from botorch_mambo import minimize

    def objective(x: Any) -> float:
        time.sleep(nap)
        # Never the same twice, so a value that was replaced or shared would show.
        return float(((x - 0.3) ** 2).sum()) + random.SystemRandom().gauss(0, 0.05)

    with Client(address) as client, open(folder / "received", "ab", buffering=0) as log:

        def note(call: Any) -> None:
            log.write(json.dumps([call.request, call.seed, call.value]).encode() + b"\n")

        options = {"storage": folder / "run.db", "catch": Exception, "callback": note}
        bounds, executor = [(0, 1)] * _INPUTS, client.get_executor()
        minimize(objective, bounds, calls, seed, progress=False, executor=executor, **options)


def _received(folder: Path) -> list[tuple]:
    lines = (folder / "received").read_text().splitlines(keepends=True)
    return [tuple(json.loads(line)) for line in lines if line.endswith("\n")]


def _read(folder: Path) -> list[tuple]:
    from botorch_mambo import load_result

    return [(e.request, e.seed, e.value) for e in load_result(folder / "run.db").history]


def _disturb(cluster: LocalCluster, workers: int, rng: random.Random, counts: Counter) -> None:
    """Kill a worker, which its nanny replaces, and add one or take one away."""
    if pids := [nanny.pid for nanny in list(cluster.workers.values()) if nanny.pid]:
        with suppress(ProcessLookupError):
            os.kill(rng.choice(pids), signal.SIGKILL)
            counts["worker_kills"] += 1
    size = workers if len(cluster.workers) > workers else workers + 1
    counts["workers_added"] += size > workers
    cluster.scale(size)


def _wait_for(driver: BaseProcess, folder: Path, calls: int) -> None:
    deadline = time.monotonic() + _STALL_SECONDS
    while driver.is_alive() and len(_received(folder)) < calls:
        if time.monotonic() > deadline:
            raise TimeoutError(f"The run stalled before call {calls}.")
        time.sleep(0.02)
    if driver.exitcode:
        raise RuntimeError(f"The driver failed with exit code {driver.exitcode}.")


def soak(calls: int, kills: int, workers: int, nap: float, seed: int = 0) -> dict:
    """The seed fixes when each fault comes, in calls; what it interrupts is up to the machine."""
    rng, counts, earlier = random.Random(seed), Counter(), []
    faults = ["driver", "worker", "read"] * kills + ["worker", "read"] * (calls // 200)
    rng.shuffle(faults)
    moments = sorted(rng.sample(range(1, calls - _QUIET_END), len(faults)))
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["botorch_mambo", "distributed"])
    with tempfile.TemporaryDirectory() as name, local_cluster(workers, 2, True) as cluster:
        folder, started = Path(name), time.perf_counter()
        (folder / "received").touch()

        def start_driver() -> BaseProcess:
            arguments = cluster.scheduler_address, folder, calls, nap, seed
            (process := context.Process(target=_drive, args=arguments)).start()
            return process

        driver = start_driver()
        try:
            for moment, fault in zip(moments, faults, strict=True):
                _wait_for(driver, folder, moment)
                if fault == "driver":
                    time.sleep(rng.uniform(0, nap))
                    driver.kill()
                    driver.join()
                    counts["driver_kills"] += driver.exitcode == -signal.SIGKILL
                    driver = start_driver()
                elif fault == "worker":
                    _disturb(cluster, workers, rng, counts)
                else:
                    known, seen = _received(folder), _read(folder)
                    counts["reads"] += 1
                    counts["bad_reads"] += seen[: len(earlier)] != earlier or not {*known} <= {
                        *seen
                    }
                    earlier = seen
            for moment in range(moments[-1], calls + 100, 50):
                _wait_for(driver, folder, moment)
        finally:
            driver.kill()
            driver.join()
        stored, received = _read(folder), _received(folder)
    counts["bad_reads"] += stored[: len(earlier)] != earlier
    return dict(counts) | {
        "budget": calls,
        "stored": len(stored),
        "received": len(received),
        "lost": len(set(received) - set(stored)),
        "repeated": len(stored) - min(len({c[:2] for c in stored}), len({c[2] for c in stored})),
        "failed": sum(math.isnan(value) for *_, value in stored),
        "seconds": time.perf_counter() - started,
    }


if __name__ == "__main__":
    from benchmarks.harness import run_cases

    run_cases(__doc__, "soak", {"dask": lambda _: soak(calls=2000, kills=10, workers=4, nap=0.5)})
