"""Optimisers from outside BoTorch, and random search."""

import numpy as np
import torch

from benchmarks.rivals.stock import INITIAL_POINTS
from benchmarks.trial import Trial


def random_search(trial: Trial) -> None:
    lowest = np.inf
    while trial.remaining:
        x = torch.rand_like(trial.bounds[0])
        if (value := float(trial.observe(x))) < lowest:
            lowest, best = value, x
        trial.recommend(best)


def cma_es(trial: Trial, population: int | None = None) -> None:
    """Recommends the distribution's mean, which is what `cma` advises under noise."""
    import cma

    rng = np.random.default_rng(trial.seed)
    options = {"bounds": [0, 1], "verbose": -9, "seed": np.nan}
    options |= {"randn": lambda *shape: rng.standard_normal(shape)}
    options |= {"popsize": population} if population else {}
    strategy = cma.CMAEvolutionStrategy([0.5] * trial.dim, 0.2, options)
    while trial.remaining:
        points, values = strategy.ask(), []
        for x in points[: trial.remaining]:
            values.append(float(trial.observe(trial.bounds.new_tensor(x))))
            if len(values) == len(points):
                strategy.tell(points, values)
            if trial.checkpoint_due:
                mean = strategy.result.xfavorite
                trial.recommend(trial.bounds.new_tensor(np.array(mean)).clamp(0, 1))


def optuna_study(dim: int, seed: int) -> tuple:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = {f"x{i}": optuna.distributions.FloatDistribution(0, 1) for i in range(dim)}
    sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=INITIAL_POINTS)
    return optuna.create_study(sampler=sampler), space
