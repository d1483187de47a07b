"""How busy the workers stay on an objective that sleeps, at d = 100."""

import random
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from torch import Tensor

from benchmarks.harness import run_cases
from botorch_mambo import minimize
from botorch_mambo.test_functions import Hartmann6

_THREADS_PER_DASK_WORKER = 16


@contextmanager
def dask_executor(workers: int) -> Iterator[Executor]:
    from distributed import Client

    from benchmarks.cluster import local_cluster

    count = workers // _THREADS_PER_DASK_WORKER
    with (
        local_cluster(count, _THREADS_PER_DASK_WORKER, False) as cluster,
        Client(cluster) as client,
    ):
        yield client.get_executor()


def busy_share(
    device: str, workers: int, calls: int, naps: tuple[float, float], dask: bool = False
) -> dict:
    """Wall time runs from the call of `minimize` to its return, the last fit included."""
    problem = Hartmann6().to(device)

    def nap_of(seed: int) -> float:
        return random.Random(seed).uniform(*naps)

    def objective(x: Tensor, seed: int) -> float:
        time.sleep(nap_of(seed))
        return float(problem(x))

    with (dask_executor if dask else ThreadPoolExecutor)(workers) as executor:
        started = time.perf_counter()
        result = minimize(objective, problem.bounds, calls, 0, progress=False, executor=executor)
        seconds = time.perf_counter() - started
    return {
        "busy": sum(nap_of(call.seed) for call in result.history) / workers / seconds,
        "seconds": seconds,
        "regret": float(problem.evaluate_true(result.x) - problem.optimal_value),
    }


if __name__ == "__main__":
    many = partial(busy_share, workers=64, calls=3000, naps=(5, 15))
    cases = {
        "threads": partial(busy_share, workers=8, calls=240, naps=(2, 6)),
        "64-threads": many,
        "64-dask": partial(many, dask=True),
    }
    run_cases(__doc__, "parallel", cases)
