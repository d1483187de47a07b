"""Run methods on the suite at equal calls, and score ours against the stored runs.

Finished runs are skipped. To score a change, give it a new `--out` file, or use `--quick`.
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import torch

from benchmarks.harness import RESULTS, add_run_arguments, run_missing, seeded_and_quiet, seeds_from
from benchmarks.methods.ablations import ABLATIONS
from benchmarks.methods.ours import mambo, trust_region
from benchmarks.problems import PROBLEMS, SMALL, SMALL_TUNING, SUITE, TUNING, budget_of
from benchmarks.rivals import REFERENCES, RIVALS, SMALL_RIVALS, applies
from benchmarks.scores import BASELINE, GROUPS, OURS, SMALL_GROUPS, Scores
from benchmarks.table import read_runs
from benchmarks.trial import Trial

STORED = RESULTS / "suite.csv"
CHECKPOINTS = (50, 100, 200, 350, 500, 1000, 2000, 5000)
VARIANTS: dict[str, Callable[[Trial], None]] = {
    "mambo-32": partial(mambo, in_flight=32),
    "trust-region": trust_region,
    **ABLATIONS,
}
METHODS = {OURS: mambo, **VARIANTS, **RIVALS, **SMALL_RIVALS, **REFERENCES}
NAMED_GROUPS = {"suite": SUITE, "tuning": TUNING, "small": SMALL, "small-tuning": SMALL_TUNING}


def run_one(problem: str, method: str, budget: int, seed: int, final_only: bool = False) -> dict:
    checkpoints = () if final_only or problem in SMALL else CHECKPOINTS
    trial = Trial(PROBLEMS[problem](seed), budget, seed, checkpoints=checkpoints)
    with seeded_and_quiet(seed):
        METHODS[method](trial)
    return trial.summary()


def print_scores(out: Path, problems: list[str]) -> None:
    """Our runs in `out`, beside the stored rivals and, as the baseline, our stored runs."""
    runs = read_runs(STORED)
    if out.resolve() != STORED.resolve():
        runs = {
            (problem, BASELINE if method == OURS else method, *rest): run
            for (problem, method, *rest), run in runs.items()
            if method not in VARIANTS
        }
    scores = Scores(runs | read_runs(out))
    for group, rivals, groups in ((SUITE, RIVALS, GROUPS), (SMALL, SMALL_RIVALS, SMALL_GROUPS)):
        if chosen := [problem for problem in problems if problem in group]:
            print(scores.by_problem(chosen, rivals), scores.summary(groups, rivals), sep="\n")
    print(scores.changes([(OURS, BASELINE), *product(VARIANTS, [OURS])]))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 seeds of the tuning problems")
    parser.add_argument("--problems", nargs="+", choices=[*NAMED_GROUPS, *PROBLEMS])
    parser.add_argument("--methods", nargs="*", default=[OURS], choices=METHODS)
    parser.add_argument("--budget", type=int, help="calls; 500, or 60 an input on a small problem")
    parser.add_argument("--final-only", action="store_true", help="score only the last answer")
    add_run_arguments(parser, seeds=None, out=None)
    args = parser.parse_args(argv)
    names = args.problems or (TUNING + SMALL_TUNING if args.quick else SUITE + SMALL)
    problems = list(dict.fromkeys(p for name in names for p in NAMED_GROUPS.get(name, [name])))
    args.seeds = args.seeds or (3 if args.quick else 5)
    keys = [
        (problem, method, args.budget or budget_of(problem), seed)
        for seed, problem, method in product(seeds_from(args), problems, args.methods)
        if applies(method, problem)
    ]
    with tempfile.TemporaryDirectory() as folder:
        out = args.out or (Path(folder) / "quick.csv" if args.quick else STORED)
        run_missing(out, keys, lambda key: run_one(*key, args.final_only or args.quick))
        if all(args.budget in (None, budget_of(problem)) for problem in problems):
            print_scores(out, problems)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
