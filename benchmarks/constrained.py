"""Limits, constraints and common seeds on SimOpt's problems. Finished runs are skipped.

The rivals first evaluate our starting points, and begin at the best of them.
"""

import argparse
import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from benchmarks.harness import (
    RESULTS,
    add_run_arguments,
    run_missing,
    seeded_and_quiet,
    seeds_from,
    timed,
)
from benchmarks.problems.constrained import Study, milestones, routing, schedule, stocks
from botorch_mambo import MamBO, minimize

STORED = RESULTS / "constrained.csv"
STUDIES = {study.__name__: study for study in (milestones, routing, schedule, stocks)}
_STARTS = 30


def ours(study: Study, budget: int, seed: int, common_seeds: bool = False) -> np.ndarray:
    options = {"limits": study.limits or None, "constraints": study.constraints or None}
    options |= {"metric": "cost", "integer": study.integer, "common_seeds": common_seeds}
    return minimize(study.simulate, study.bounds, budget, seed, progress=False, **options).x


def _penalised(study: Study, x: np.ndarray, rng: np.random.Generator, penalty: float) -> float:
    call = study.simulate(x, int(rng.integers(2**31)))
    excess = sum(max(0, call[name] - most) for name, (_, most) in study.limits.items())
    return call["cost"] + penalty * excess


def _best_start(study: Study, seed: int, penalty: float) -> np.ndarray:
    loop = MamBO(study.bounds, seed=seed, constraints=study.constraints or None)
    points, rng = [request.x for request in loop.ask(_STARTS)], np.random.default_rng(seed)
    return min(points, key=lambda x: _penalised(study, x, rng, penalty))


def cma_es(study: Study, budget: int, seed: int, penalty: float, step: float) -> np.ndarray:
    """Limits become a penalty. Shares are rescaled to sum to one, which needs none."""
    import cma

    (low, high), rng = study.bounds[0], np.random.default_rng([seed, 1])

    def allowed(x: np.ndarray) -> np.ndarray:
        return x / x.sum() if study.constraints else x

    options = {"bounds": [low, high], "verbose": -9, "seed": np.nan}
    options |= {"randn": lambda *shape: rng.standard_normal(shape)}
    start = _best_start(study, seed, penalty)
    strategy = cma.CMAEvolutionStrategy(start.tolist(), step * (high - low), options)
    for _ in range((budget - _STARTS) // strategy.popsize):
        points = strategy.ask()
        strategy.tell(points, [_penalised(study, allowed(x), rng, penalty) for x in points])
    return allowed(np.clip(strategy.result.xfavorite, low, high))


def simopt_solver(study: Study, budget: int, seed: int, name: str) -> np.ndarray:
    """With SimOpt's defaults: common random numbers, and for FCSA the simulator's gradients."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.directory import solver_directory

    solver, problem = solver_directory[name](), study.simopt
    problem.factors["initial_solution"] = tuple(_best_start(study, seed, 3))
    problem.factors["budget"] = budget - _STARTS
    count = problem.model.n_rngs
    streams = [MRG32k3a(s_ss_sss_index=[seed + 3, i, 0]) for i in range(count + 3)]
    solver.solution_progenitor_rngs = streams[:count]
    solver.attach_rngs(streams[count:])
    return np.array(solver.run(problem).solution.iloc[-1])


METHODS: dict[str, Callable[[Study, int, int], np.ndarray]] = {
    "mambo": ours,
    "mambo-common-seeds": partial(ours, common_seeds=True),
    "fcsa": partial(simopt_solver, name="FCSA"),
    "random-search": partial(simopt_solver, name="RNDSRCH"),
    **{
        f"cma-{step}-{penalty}": partial(cma_es, penalty=penalty, step=step)
        for step, penalty in itertools.product((0.2, 0.05), (0, 3, 10))
    },
}
PLAN = [
    *(("milestones", m, 500) for m in ("mambo", "fcsa")),
    *(("milestones", f"cma-{step}-{cost}", 500) for step in (0.2, 0.05) for cost in (3, 10)),
    *(("routing", m, 500) for m in ("mambo", "random-search", "cma-0.2-0", "cma-0.05-0")),
    *((name, "mambo", 500) for name in ("schedule", "stocks")),
    *((name, "mambo-common-seeds", 250) for name in ("routing", "schedule", "stocks")),
]


def run_one(name: str, method: str, budget: int, seed: int) -> dict:
    study = STUDIES[name]()
    with seeded_and_quiet(seed):
        x, seconds = timed(partial(METHODS[method], study, budget, seed))
    cost, excess = study.truth(x)
    result = {"seconds": seconds, "score": {budget: cost}}
    return result | {"excess": {budget: excess}} if study.limits else result


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_run_arguments(parser, seeds=5, out=STORED)
    args = parser.parse_args(argv)
    keys = [(*planned, seed) for seed in seeds_from(args) for planned in PLAN]
    run_missing(args.out, keys, lambda key: run_one(*key))


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
