"""Run methods on the suite at equal calls, and score ours against the stored rivals.

Finished runs are skipped. To score a change, give it a new `--out` file, or use `--quick`.
"""

import argparse
import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from benchmarks.harness import RESULTS, seeded_and_quiet
from benchmarks.methods.ablations import ABLATIONS
from benchmarks.methods.ours import mambo
from benchmarks.problems import FROM_SIMOPT, PROBLEMS, SUITE, TUNING
from benchmarks.rivals import REFERENCES, RIVALS
from benchmarks.scores import BUDGET, OURS, Scores
from benchmarks.table import add_run, read_runs
from benchmarks.trial import Trial

STORED = RESULTS / "suite.csv"
CHECKPOINTS = (50, 100, 200, 350, 500, 1000, 2000, 5000)
METHODS: dict[str, Callable[[Trial], None]] = {
    "mambo": mambo,
    "mambo-serial": partial(mambo, slow=True),
    **ABLATIONS,
    **RIVALS,
    **REFERENCES,
}


def run_one(problem: str, method: str, budget: int, seed: int) -> dict:
    trial = Trial(PROBLEMS[problem](seed), budget, seed, checkpoints=CHECKPOINTS)
    with seeded_and_quiet(seed):
        METHODS[method](trial)
    return trial.summary()


def run_missing(
    out: Path, problems: list[str], methods: list[str], budget: int, seeds: range
) -> None:
    for seed, problem, method in itertools.product(seeds, problems, methods):
        key = (problem, method, budget, seed)
        if key in read_runs(out) or (method == "astro-df" and problem not in FROM_SIMOPT):
            continue
        summary = run_one(*key)
        add_run(out, key, summary["seconds"], summary["score"])
        print(*key, f"{summary['score'][budget]:.4g} in {summary['seconds']:.0f} s", flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 seeds of the tuning problems")
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS)
    parser.add_argument("--methods", nargs="*", default=["mambo"], choices=METHODS)
    parser.add_argument("--budget", type=int, default=BUDGET)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--out", type=Path)
    args = parser.parse_args(argv)
    problems = args.problems or (TUNING if args.quick else SUITE)
    seeds = range(args.first_seed, args.first_seed + (args.seeds or (3 if args.quick else 5)))
    with tempfile.TemporaryDirectory() as folder:
        out = args.out or (Path(folder) / "quick.csv" if args.quick else STORED)
        run_missing(out, problems, args.methods, args.budget, seeds)
        others = {key: run for key, run in read_runs(STORED).items() if key[1] != OURS}
        scores = Scores(others | read_runs(out))
    if args.budget == BUDGET:
        print(scores.by_problem(problems), scores.summary(), sep="\n")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
