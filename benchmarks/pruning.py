"""Tuning real models in Optuna, with and without successive halving. Finished runs are skipped.

Every study may train for the same number of epochs in all. Its answer is its best complete trial.
"""

import argparse
import itertools
import math

import numpy as np
import optuna
import torch

from benchmarks.harness import (
    RESULTS,
    add_run_arguments,
    run_missing,
    seeded_and_quiet,
    seeds_from,
    timed,
)
from benchmarks.problems.learning_curves import MODELS
from benchmarks.report.pruning import METHODS, tables_of
from benchmarks.table import read_cases
from botorch_mambo.optuna import MamBOSampler

EPOCHS, FULL_TRAININGS = 27, 20
SAMPLERS = {"mambo": MamBOSampler, "tpe": optuna.samplers.TPESampler}


def tune(model: str, method: str, seed: int) -> optuna.Study:
    pruning, _, sampler = method.rpartition("-")
    pruner = optuna.pruners.SuccessiveHalvingPruner(1) if pruning else optuna.pruners.NopPruner()
    study = optuna.create_study(sampler=SAMPLERS[sampler](seed=seed), pruner=pruner)
    # A seed gives every method the same first trial.
    starter = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
    starter.optimize(lambda trial: [next(MODELS[model](trial)), 0][1], 1)
    study.enqueue_trial(starter.best_params)
    left = EPOCHS * FULL_TRAININGS
    while left:
        trial = study.ask()
        for epoch, loss in zip(range(1, EPOCHS + 1), MODELS[model](trial), strict=False):
            left -= 1
            trial.report(loss, epoch)
            if not math.isfinite(loss):
                study.tell(trial, state=optuna.trial.TrialState.FAIL)
            elif epoch == EPOCHS:
                study.tell(trial, loss)
            elif trial.should_prune() or not left:
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
            else:
                continue
            break
    return study


def run_one(key: str) -> dict:
    model, method, seed = key.split("/")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with seeded_and_quiet(int(seed)), np.errstate(all="ignore"):
        study, seconds = timed(lambda: tune(model, method, int(seed)))
    return {
        "loss": study.best_value,
        "trials": len(study.trials),
        "complete": len(study.get_trials(False, [optuna.trial.TrialState.COMPLETE])),
        "seconds": seconds,
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    add_run_arguments(parser, seeds=10, out=RESULTS / "pruning.jsonl")
    args = parser.parse_args(argv)
    cases = itertools.product(seeds_from(args), args.models, args.methods)
    run_missing(args.out, [f"{model}/{method}/{seed}" for seed, model, method in cases], run_one)
    print("", *tables_of(read_cases(args.out)).values(), sep="\n")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
