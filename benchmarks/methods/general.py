"""Optimisers from outside BoTorch, and the trivial baselines."""

import numpy as np
import torch
from torch import Tensor

from benchmarks.methods.stock import INITIAL_POINTS
from benchmarks.trial import Trial


class BestSeen:
    """Evaluates points, and recommends the one with the lowest sample mean."""

    def __init__(self, trial: Trial, replications: int) -> None:
        self.trial, self.replications = trial, replications
        self.value, self.x = np.inf, trial.bounds.mean(0)

    def evaluate(self, x: Tensor) -> float:
        value = float(self.trial.observe(x, self.replications).mean())
        if value < self.value:
            self.value, self.x = value, x
        self.trial.recommend(self.x)
        return value


def centre(trial: Trial) -> None:
    trial.calls = trial.budget
    trial.recommend(trial.bounds.mean(0))


def random_search(trial: Trial, replications: int) -> None:
    best = BestSeen(trial, replications)
    while trial.remaining >= replications:
        best.evaluate(torch.rand_like(trial.bounds[0]))


def cma_es(trial: Trial, replications: int, population: int | None = None) -> None:
    """Recommends the distribution's mean, which is what `cma` advises under noise."""
    import cma

    rng = np.random.default_rng(trial.seed)
    options = {"bounds": [0, 1], "verbose": -9, "seed": np.nan}
    options |= {"randn": lambda *shape: rng.standard_normal(shape)}
    options |= {"popsize": population} if population else {}
    strategy = cma.CMAEvolutionStrategy([0.5] * trial.dim, 0.2, options)
    while trial.remaining >= replications:
        points, values = strategy.ask(), []
        for x in points[: trial.remaining // replications]:
            values.append(float(trial.observe(trial.bounds.new_tensor(x), replications).mean()))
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


def optuna_gp(trial: Trial, replications: int) -> None:
    study, space = optuna_study(trial.dim, trial.seed)
    study.enqueue_trial(dict.fromkeys(space, 0.5))
    best = BestSeen(trial, replications)
    while trial.remaining >= replications:
        asked = study.ask(space)
        study.tell(asked, best.evaluate(trial.bounds.new_tensor([asked.params[k] for k in space])))
