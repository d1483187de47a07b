"""What the benchmark scripts share: stored results, seeding, timing and the command line."""

import argparse
import json
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

RESULTS = Path(__file__).parent / "results"


def stored(path: Path, measure: Callable[[], dict]) -> dict:
    """Measure only if `path` does not exist yet. Delete the file to measure again."""
    if not path.exists():
        text = json.dumps(measure())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(text + "\n")
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text())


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


def run_cases(description: str, folder: str, cases: Mapping[str, Callable[[str], dict]]) -> None:
    """Measure, on one thread, the cases that have no result file yet."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("only", nargs="*", help="run the cases whose names start with these")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=RESULTS / folder)
    args = parser.parse_args()
    torch.set_num_threads(1)
    for name, case in cases.items():
        if name.startswith(tuple(args.only or [""])):
            with seeded_and_quiet(0):
                result = stored(args.out / f"{name}.json", lambda case=case: case(args.device))
            print(name, result, flush=True)
