"""Running methods on the test bed's problems, and the file that keeps their scores."""

import csv
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks.harness import seeded_and_quiet
from benchmarks.testbed.families import make
from benchmarks.trial import Trial

Key = tuple[str, int]  # a family and a number


class Run(NamedTuple):
    """`optimum` is NaN where it is unknown. `seconds` leaves out the objective's own time."""

    family: str
    number: int
    label: str
    score: float
    optimum: float
    seconds: float


Table = dict[Key, dict[str, Run]]


def run_one(key: Key, label: str, method: Callable[[Trial], None]) -> Run:
    """The problem's number is the method's seed."""
    with seeded_and_quiet(key[1]):
        case = make(*key)
        trial = Trial(case.as_problem(), case.budget, key[1], checkpoints=())
        method(trial)
        summary = trial.summary()
    score = float(f"{summary['score'][case.budget]:.9g}")
    optimum = float("nan" if case.optimum is None else f"{case.optimum:.9g}")
    return Run(*key, label, score, optimum, round(summary["seconds"], 1))


def read(*paths: Path) -> Table:
    table: Table = defaultdict(dict)
    for path in filter(Path.exists, paths):
        for family, number, label, *numbers in csv.reader(path.read_text().splitlines()):
            if family != Run._fields[0]:
                run = Run(family, int(number), label, *map(float, numbers))
                table[family, run.number][label] = run
    return table


def _quiet_worker() -> None:
    torch.set_num_threads(1)
    logging.disable(logging.CRITICAL)


def run_all(out: Path, tasks: Iterable[Callable[[], list[Run]]], jobs: int) -> None:
    """Append each task's runs as it ends, so that a stopped experiment loses little."""
    if not out.exists():
        out.write_text(",".join(Run._fields) + "\n")
    with ProcessPoolExecutor(jobs, initializer=_quiet_worker) as pool:
        futures = {pool.submit(task): task for task in tasks}
        for future in as_completed(futures):
            if error := future.exception():
                print(f"{futures[future]} failed: {error!r}", flush=True)
                continue
            with out.open("a", newline="") as file:
                csv.writer(file, lineterminator="\n").writerows(future.result())
