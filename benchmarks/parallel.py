"""How busy eight workers stay on an objective that sleeps for 2 to 6 seconds, at d = 100."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

from torch import Tensor

from benchmarks.harness import run_cases
from botorch_mambo import minimize
from botorch_mambo.test_functions import Hartmann6

WORKERS, CALLS = 8, 240


def busy_share(device: str) -> dict:
    problem, naps = Hartmann6().to(device), []

    def objective(x: Tensor, seed: int) -> float:
        nap = random.Random(seed).uniform(2, 6)
        naps.append(nap)
        time.sleep(nap)
        return float(problem(x))

    started = time.perf_counter()
    with ThreadPoolExecutor(WORKERS) as pool:
        minimize(objective, problem.bounds, CALLS, seed=0, progress=False, executor=pool)
    seconds = time.perf_counter() - started
    return {"busy": sum(naps) / WORKERS / seconds, "seconds": seconds}


if __name__ == "__main__":
    run_cases(__doc__, "parallel", {"threads": busy_share})
