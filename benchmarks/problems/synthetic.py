"""Problems with a known optimum."""

import torch
from botorch.test_functions import Levy
from torch import Tensor

from benchmarks.problems.base import Problem
from botorch_mambo.test_functions import EmbeddedProblem


def levy40(dim: int = 100, *, seed: int = 0, noise_std: float | None = None) -> EmbeddedProblem:
    """Levy on 40 inputs, in a box of width 20 whose centre is 3 to 6 from the optimum in each."""
    generator = torch.Generator().manual_seed(seed + 1)
    size = 3 + 3 * torch.rand(40, generator=generator)
    centres = 1 + size * (2 * torch.randint(2, (40,), generator=generator) - 1)
    base = Levy(dim=40, bounds=[(centre - 10, centre + 10) for centre in centres.tolist()])
    return EmbeddedProblem(base, dim, seed=seed, noise_std=noise_std)


def scored_by_regret(function: EmbeddedProblem) -> Problem:
    def regret(x: Tensor) -> float:
        return float(function.evaluate_true(x)) - function.optimal_value

    return Problem(
        function.dim,
        function.base.dim,
        lambda x: float(function(x)),
        regret,
        offset=function.optimal_value,
    )
