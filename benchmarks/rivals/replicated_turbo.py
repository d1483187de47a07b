"""TuRBO-1 for the paper's experiments: BoTorch's GP, on means of replications and their noise.

`turbo` has the same trust region, with a leaner GP that learns the noise of single calls.
"""

import math
from functools import partial

import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim.fit import fit_gpytorch_mll_torch
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.quasirandom import SobolEngine

from benchmarks.rivals.stock import (
    INITIAL_POINTS,
    best_by_model,
    initial_design,
    negated_means,
)
from benchmarks.rivals.turbo import best_of_each, region, resized
from benchmarks.trial import Trial

_BATCH = 5


def fit_local_model(X: Tensor, Y: Tensor, Yvar: Tensor | None) -> SingleTaskGP:
    """50 steps of Adam, as the authors take: in 100 inputs L-BFGS finds the start flat."""
    kernel = MaternKernel(ard_num_dims=X.shape[1], lengthscale_constraint=Interval(0.005, 2.0))
    scaled = ScaleKernel(kernel, outputscale_constraint=Interval(0.05, 20.0))
    scaled.outputscale, kernel.lengthscale = 1.0, 0.5
    likelihood = None
    if Yvar is None:
        likelihood = GaussianLikelihood(noise_constraint=Interval(5e-4, 0.2))
        likelihood.noise = 0.005
    model = SingleTaskGP(X, Y, Yvar, likelihood, covar_module=scaled.to(X))
    fit_gpytorch_mll_torch(
        ExactMarginalLogLikelihood(model.likelihood, model),
        step_limit=50,
        stopping_criterion=None,
        optimizer=partial(torch.optim.Adam, lr=0.1),
    )
    return model.eval()


def _thompson_batch(model: Model, centre: Tensor, length: float, q: int) -> Tensor:
    d = len(centre)
    lengthscales = model.covar_module.base_kernel.lengthscale.detach()[0]
    low, high = region(centre, lengthscales, length)
    count = min(100 * d, 5000)
    moved = low + (high - low) * SobolEngine(d, scramble=True).draw(count).to(centre)
    changed = torch.rand_like(moved) < 20 / d
    changed[torch.arange(count), torch.randint(d, (count,))] |= ~changed.any(1)
    candidates = moved.where(changed, centre)
    with torch.no_grad():
        return best_of_each(draw_matheron_paths(model, torch.Size([q]))(candidates), candidates)


def turbo(trial: Trial, replications: int) -> None:
    patience = math.ceil(max(4, trial.dim) / _BATCH)
    earlier: list[tuple[float, Tensor]] = []
    while trial.remaining >= replications:
        X = initial_design(trial.bounds, trial.seed + 1000 * len(earlier))
        X = X[: min(INITIAL_POINTS, trial.remaining // replications)]
        values = [trial.observe(x, replications) for x in X]
        length, streak = 0.8, 0
        while True:
            Y, Yvar = negated_means(values)
            model = fit_local_model(X, Y, Yvar)
            centre = best_by_model(model, X)
            leader = (model.posterior(centre[None]).mean.item(), centre)
            trial.recommend(max([*earlier, leader], key=lambda entry: entry[0])[1])
            q = min(_BATCH, trial.remaining // replications)
            if length < 2**-7 or not q:
                break
            X = torch.cat([X, _thompson_batch(model, centre, length, q)])
            values += [trial.observe(x, replications) for x in X[-q:]]
            improved = negated_means(values[-q:])[0].max() > Y.max() + 1e-3 * Y.max().abs()
            length, streak = resized(length, streak, improved, patience)
        earlier.append(leader)
