"""What the benchmark scripts share: the runner, seeding, timing and the command line."""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import torch

from benchmarks.table import Key, is_stored, store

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


def run_missing(out: Path, keys: Iterable[Key], run: Callable[[Key], dict]) -> None:
    """Run, store and show each key that `out` lacks. Several processes can share the file."""
    for key in keys:
        if not is_stored(out, key):
            print(store(out, key, run(key)), flush=True)


def add_run_arguments(parser: argparse.ArgumentParser, seeds: int | None, out: Path | None) -> None:
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--first-seed", type=int, default=0, help="tune on 1000 and above")
    parser.add_argument("--out", type=Path, default=out)


def seeds_from(args: argparse.Namespace) -> range:
    return range(args.first_seed, args.first_seed + args.seeds)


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

    def run(name: str) -> dict:
        with seeded_and_quiet(0):
            return cases[name](args.device)

    wanted = [name for name in cases if any(fnmatch(name, f"{s}*") for s in args.only or [""])]
    run_missing(args.out, wanted, run)
