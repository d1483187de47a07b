"""Run the paper's experiments, or the one-word swap. Finished runs are skipped."""

import argparse
import itertools
from pathlib import Path

import torch

from benchmarks.harness import RESULTS, seeded_and_quiet
from benchmarks.methods import METHODS
from benchmarks.problems import IN_PAPER, PROBLEMS
from benchmarks.table import add_case, read_cases
from benchmarks.trial import Trial

RUNS = RESULTS / "runs.jsonl"


def run_one(problem: str, method: str, seed: int, budget: int, device: str) -> dict:
    trial = Trial(PROBLEMS[problem](seed), budget, seed, device)
    with seeded_and_quiet(seed):
        METHODS[method].run(trial)
    return trial.summary()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=IN_PAPER, choices=PROBLEMS)
    parser.add_argument("--methods", nargs="+", default=["paper"], choices=METHODS)
    parser.add_argument("--seeds", type=int, default=10, help="50 is the paper's protocol")
    parser.add_argument("--first-seed", type=int, default=0, help="tune on 1000 and above")
    parser.add_argument("--budget", type=int, help="objective calls; each method has a default")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=RUNS)
    args = parser.parse_args(argv)
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    for seed, problem, method in itertools.product(seeds, args.problems, args.methods):
        budget = args.budget or METHODS[method].budget
        if (name := f"{problem}/{method}/{budget}/{seed}") in read_cases(args.out):
            continue
        add_case(args.out, name, result := run_one(problem, method, seed, budget, args.device))
        score, seconds = result["score"][budget], result["seconds"]
        print(f"{problem} {method} seed {seed}: {score:.4g} in {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
