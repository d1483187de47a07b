"""Run the paper's experiments. Finished runs are skipped.

The paper's protocol is `--seeds 50`.
"""

import argparse
from functools import partial
from itertools import product

import torch

from benchmarks.harness import RESULTS, add_run_arguments, run_missing, seeded_and_quiet, seeds_from
from benchmarks.methods import METHODS
from benchmarks.problems import IN_PAPER, PROBLEMS
from benchmarks.trial import Trial

RUNS = RESULTS / "runs.jsonl"


def run_one(name: str, device: str) -> dict:
    problem, method, *numbers = name.split("/")
    budget, seed = map(int, numbers)
    trial = Trial(PROBLEMS[problem](seed), budget, seed, device)
    with seeded_and_quiet(seed):
        METHODS[method].run(trial)
    return trial.summary()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=IN_PAPER, choices=PROBLEMS)
    parser.add_argument("--methods", nargs="+", default=["paper"], choices=METHODS)
    parser.add_argument("--budget", type=int, help="objective calls; each method has a default")
    parser.add_argument("--device", default="cpu")
    add_run_arguments(parser, seeds=10, out=RUNS)
    args = parser.parse_args(argv)
    names = [
        f"{problem}/{method}/{args.budget or METHODS[method].budget}/{seed}"
        for seed, problem, method in product(seeds_from(args), args.problems, args.methods)
    ]
    run_missing(args.out, names, partial(run_one, device=args.device))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
