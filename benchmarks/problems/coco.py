"""COCO's `bbob` functions, with noise that is in proportion to the regret."""

import numpy as np
from torch import Tensor

from benchmarks.problems.base import Problem

NOISES = {
    "none": lambda rng: 1.0,
    "10%": lambda rng: 1 + 0.1 * rng.normal(),
    "heavy": lambda rng: rng.lognormal(-(0.5**2) / 2, 0.5),  # Skewed, with a mean of one.
}


def bbob(function: int, dim: int, noise: str, far: bool, seed: int) -> Problem:
    """Instance 1 on `[-5, 5]^dim`. With `far`, the box moves to put the optimum near a corner."""
    import cocoex

    bare, rng = cocoex.BareProblem("bbob", function, dim, 1), np.random.default_rng(seed)
    low, least = np.full(dim, -5.0), bare.best_value()
    if far:
        place = np.random.default_rng(function)
        shares = 0.5 + place.choice([-1, 1], dim) * place.uniform(0.3, 0.45, dim)
        low = bare.best_parameter() - 10 * shares

    def regret(x: Tensor) -> float:
        return float(bare(low + 10 * x.cpu().numpy())) - least

    return Problem(dim, dim, lambda x: least + regret(x) * NOISES[noise](rng), regret, offset=least)
