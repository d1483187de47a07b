"""Our search inside Ax and Optuna, against theirs. Finished runs are skipped.

Every trial is one call, every method has its defaults, and the answer is the host's own:
`get_best_parameterization` or `best_params`.
"""

import argparse
import itertools
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import optuna
import torch
from ax import Client, RangeParameterConfig
from ax.utils.common.logger import set_ax_logger_levels

from benchmarks.harness import RESULTS, add_run_arguments, run_missing, seeded_and_quiet, seeds_from
from benchmarks.problems.coco import bbob
from benchmarks.problems.synthetic import scored_by_regret
from benchmarks.table import read_runs
from benchmarks.trial import Trial
from botorch_mambo.ax import mambo_generation_strategy
from botorch_mambo.optuna import MamBOSampler
from botorch_mambo.test_functions import Hartmann6

PROBLEMS = {
    "hartmann6": lambda dim, seed: scored_by_regret(Hartmann6(dim, seed=seed)),
    "sphere": lambda dim, seed: bbob(1, dim, "10%", False, seed),
}


def _point(trial: Trial, parameters: dict) -> torch.Tensor:
    return trial.bounds.new_tensor([parameters[f"x{i}"] for i in range(trial.dim)])


def in_ax(trial: Trial, ours: bool) -> dict:
    set_ax_logger_levels(logging.ERROR)
    client = Client(random_seed=trial.seed)
    inputs = [RangeParameterConfig(f"x{i}", (0.0, 1.0), "float") for i in range(trial.dim)]
    client.configure_experiment(inputs)
    client.configure_optimization("-loss")
    if ours:
        client.set_generation_strategy(mambo_generation_strategy(seed=trial.seed))
    else:
        client.configure_generation_strategy(initialization_random_seed=trial.seed)
    while trial.remaining:
        index, parameters = client.get_next_trials(1).popitem()
        client.complete_trial(index, {"loss": float(trial.observe(_point(trial, parameters)))})
    return client.get_best_parameterization()[0]


def in_optuna(
    trial: Trial, sampler: Callable[..., optuna.samplers.BaseSampler], epochs: int = 0
) -> dict:
    """With `epochs`, Hyperband prunes on a learning curve, and the first input slows its fall."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = {f"x{i}": optuna.distributions.FloatDistribution(0, 1) for i in range(trial.dim)}
    pruner = optuna.pruners.HyperbandPruner(1, epochs) if epochs else None
    # Hyperband's brackets follow the study's name.
    study = optuna.create_study(sampler=sampler(seed=trial.seed), pruner=pruner, study_name="s")
    study.enqueue_trial(dict.fromkeys(space, 0.5))  # The centre is a head start; all get it.
    while trial.remaining:
        asked = study.ask(space)
        value = float(trial.observe(_point(trial, asked.params)))
        for epoch in range(epochs):
            asked.report(value + abs(value) * (1 + asked.params["x0"]) / (2 * epoch + 4), epoch)
            if asked.should_prune():
                study.tell(asked, state=optuna.trial.TrialState.PRUNED)
                break
        else:
            study.tell(asked, value)
    return study.best_params


class Method(NamedTuple):
    answer: Callable[[Trial], dict]
    dim: int
    budget: int


_IN_AX, _IN_OPTUNA, _PRUNED = (100, 60), (50, 200), (10, 100)
_pruned = partial(in_optuna, epochs=9)
METHODS = {
    "ax-default": Method(partial(in_ax, ours=False), *_IN_AX),
    "ax-mambo": Method(partial(in_ax, ours=True), *_IN_AX),
    "optuna-gp": Method(partial(in_optuna, sampler=optuna.samplers.GPSampler), *_IN_OPTUNA),
    "optuna-tpe": Method(partial(in_optuna, sampler=optuna.samplers.TPESampler), *_IN_OPTUNA),
    "optuna-mambo": Method(partial(in_optuna, sampler=MamBOSampler), *_IN_OPTUNA),
    "pruned-tpe": Method(partial(_pruned, sampler=optuna.samplers.TPESampler), *_PRUNED),
    "pruned-mambo": Method(partial(_pruned, sampler=MamBOSampler), *_PRUNED),
}


def run_one(sized_problem: str, name: str, budget: int, seed: int) -> dict:
    problem, method = sized_problem.rpartition("-")[0], METHODS[name]
    trial = Trial(PROBLEMS[problem](method.dim, seed), budget, seed, checkpoints=())
    with seeded_and_quiet(seed):
        trial.recommend(_point(trial, method.answer(trial)))
    return trial.summary()


def print_medians(path: Path) -> None:
    runs = sorted(read_runs(path).items())
    for (problem, method, budget), group in itertools.groupby(runs, lambda run: run[0][:3]):
        regrets, seconds = zip(
            *((r["scores"][budget], r["seconds"]) for _, r in group), strict=True
        )
        print(
            f"{problem} {method}, {budget} calls, {len(regrets)} seeds: "
            f"median regret {median(regrets):.4g} in {median(seconds):.1f} s"
        )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", default=list(METHODS), choices=METHODS)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--budget", type=int, help="trials; each host has a default")
    add_run_arguments(parser, seeds=5, out=RESULTS / "hosts.csv")
    args = parser.parse_args(argv)
    keys = [
        (f"{problem}-{METHODS[name].dim}d", name, args.budget or METHODS[name].budget, seed)
        for seed, problem, name in itertools.product(seeds_from(args), args.problems, args.methods)
    ]
    run_missing(args.out, keys, lambda key: run_one(*key))
    print_medians(args.out)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
