"""Pareto fronts of noisy problems, by `pareto` and its rivals. Finished runs are skipped.

With `--out`, the tables show that file's runs beside the stored ones of the other methods.
"""

import argparse
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import botorch_mambo
from benchmarks.harness import (
    RESULTS,
    add_run_arguments,
    run_missing,
    seeded_and_quiet,
    seeds_from,
    timed,
)
from benchmarks.problems.fronts import PROBLEMS
from benchmarks.report.fronts import BATCH, FULL, NSGA2, OURS, SHORT, FrontScores, measured
from benchmarks.rivals.fronts import Calls, nsga2, optuna_default, qlognehvi, single, weighted
from benchmarks.table import read_cases

STORED = RESULTS / "fronts.jsonl"
AT_SHORT_BUDGET = ["ellipsoids", "zdt2", "facilities"]
RIVALS: dict[str, Callable[[Calls], Tensor]] = {
    **{name: partial(nsga2, population=population) for name, population in NSGA2.items()},
    "optuna": optuna_default,
    "qlognehvi": partial(qlognehvi, batch=BATCH),
    "weighted": weighted,
    "single": single,
}
METHODS = [OURS, *RIVALS]


def ours(calls: Calls) -> tuple[Tensor, dict]:
    """The front's points, and the means and sems that it reports for them."""
    names = [f"f{i}" for i in range(len(calls.problem.reference))]

    def named(values: Tensor) -> dict[str, float]:
        return dict(zip(names, values.tolist(), strict=True))

    front = botorch_mambo.pareto(
        lambda x: named(calls.evaluate(x[None])[0]),
        calls.bounds,
        calls.budget,
        dict.fromkeys(names, "minimize"),
        seed=calls.seed,
        reference=named(calls.problem.reference),
        progress=False,
    ).front
    reported = {
        key: [[float(point.metrics[name][i]) for name in names] for point in front]
        for i, key in enumerate(("means", "sems"))
    }
    return torch.stack([point.x for point in front]), reported


def run_one(key: str) -> dict:
    name, method, budget, seed = key.split("/")
    calls = Calls(PROBLEMS[name](int(seed)), int(budget), int(seed))
    with seeded_and_quiet(calls.seed):
        (X, reported), seconds = timed(
            lambda: ours(calls) if method == OURS else (RIVALS[method](calls), {})
        )
    values = calls.problem.truth(X).tolist()
    return {"seconds": seconds - calls.seconds, "values": values} | reported


def budgets_of(problem: str, method: str) -> list[int]:
    budgets = [] if method == "qlognehvi" else [FULL]
    is_short = problem in AT_SHORT_BUDGET and method in (OURS, "qlognehvi")
    return [*budgets, SHORT] if is_short else budgets


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--budget", type=int, choices=(SHORT, FULL), help="by default as reported")
    add_run_arguments(parser, seeds=5, out=STORED)
    args = parser.parse_args(argv)
    problems = args.problems
    keys = [
        f"{problem}/{method}/{budget}/{seed}"
        for seed in seeds_from(args)
        for problem in problems
        for method in args.methods
        for budget in ([args.budget] if args.budget else budgets_of(problem, method))
    ]
    run_missing(args.out, keys, run_one)
    own = read_cases(args.out)
    replaced = {key.split("/")[1] for key in own}
    others = {k: run for k, run in read_cases(STORED).items() if k.split("/")[1] not in replaced}
    print("", *measured(FrontScores(others | own), problems).values(), sep="\n")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
