"""Wall time with two threads allowed, over that with one, on an idle and on a busy machine."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

import torch

from benchmarks.harness import run_cases
from botorch_mambo import AggregatedEmbeddedGP, minimize
from botorch_mambo.test_functions import Hartmann6


def short_run(device: str) -> None:
    problem = Hartmann6(seed=0).to(device)
    minimize(problem, problem.bounds, 200, 0, progress=False)


def fit(n: int, device: str) -> None:
    generator = torch.Generator().manual_seed(0)
    X = torch.rand(n, 100, dtype=torch.double, generator=generator).to(device)
    model = AggregatedEmbeddedGP(X, Hartmann6(seed=0).to(device)(X)[:, None], seed=0)
    model.fit(progress=False).posterior(X[:1])


@contextmanager
def one_core_busy() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def compare(work: Callable[[str], None], device: str) -> dict:
    fit(50, device)  # The first use loads much.
    seconds = {}
    for state, machine in {"idle": nullcontext, "busy": one_core_busy}.items():
        for threads in (1, 2):
            torch.set_num_threads(threads)
            with machine():
                started = time.perf_counter()
                work(device)
                seconds[f"{state}-{threads}"] = time.perf_counter() - started
    return seconds


WORK = {"run-200": short_run, "fit-2000": partial(fit, 2000), "fit-10000": partial(fit, 10_000)}

if __name__ == "__main__":
    run_cases(__doc__, "threads", {name: partial(compare, work) for name, work in WORK.items()})
