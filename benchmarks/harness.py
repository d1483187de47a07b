"""What the benchmark scripts share: stored results, seeding, timing and the command line."""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import torch

from benchmarks.table import add_case, read_cases

RESULTS = Path(__file__).parent / "results"


@contextmanager
def seeded_and_quiet(seed: int) -> Iterator[None]:
    """The peers draw from torch's global stream, and warn at every hard fit."""
    with torch.random.fork_rng(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.manual_seed(seed)
        yield


def clock() -> float:
    """CPU seconds, which on one thread are wall seconds less any wait for a core."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
        return time.perf_counter()
    return time.process_time()


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    started = clock()
    return function(), clock() - started


def _in_child(case: Callable[[str], dict], device: str) -> dict:
    torch.set_num_threads(1)
    with seeded_and_quiet(0):
        return case(device)


def isolated(case: Callable[[str], dict], device: str) -> dict:
    """The case, in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_in_child, case, device).result()


def run_cases(
    description: str, experiment: str, cases: Mapping[str, Callable[[str], dict]]
) -> None:
    """Measure, on one thread, the cases that have no line in the results yet."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "only", nargs="*", help="run the cases whose names start with these patterns"
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=RESULTS / f"{experiment}.jsonl")
    args = parser.parse_args()
    torch.set_num_threads(1)
    for name, case in cases.items():
        wanted = any(fnmatch(name, f"{start}*") for start in args.only or [""])
        if wanted and name not in read_cases(args.out):
            with seeded_and_quiet(0):
                add_case(args.out, name, result := case(args.device))
            print(name, result, flush=True)
