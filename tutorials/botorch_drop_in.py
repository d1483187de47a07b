# %% [markdown]
# # A drop-in for BoTorch
#
# An ordinary BoTorch loop, with `AggregatedEmbeddedGP` where `SingleTaskGP` would stand. It runs
# on a GPU if there is one.

# %%
import os

import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.test_functions import Branin

STEPS = 1 if "MAMBO_SHORT" in os.environ else 30

torch.manual_seed(0)
problem = Branin(dim=100, negate=True).to("cuda" if torch.cuda.is_available() else "cpu")
acquisitions = {
    "EI": lambda model, Y: LogExpectedImprovement(model, best_f=Y.max()),
    "UCB": lambda model, Y: UpperConfidenceBound(model, beta=2.0),
    "Thompson": lambda model, Y: PathwiseThompsonSampling(model),
}

# %%
for name, acquisition in acquisitions.items():
    X = draw_sobol_samples(problem.bounds, n=30, q=1, seed=0).squeeze(1)
    Y = problem(X).unsqueeze(-1)
    for _ in range(STEPS):
        model = AggregatedEmbeddedGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        candidate, _ = optimize_acqf(
            acquisition(model, Y),
            problem.bounds,
            q=1,
            num_restarts=4,
            raw_samples=256,
            options={"sample_around_best": True, "maxiter": 50},
        )
        X, Y = torch.cat([X, candidate]), torch.cat([Y, problem(candidate).unsqueeze(-1)])
    best = X[model.posterior(X).mean.argmax()]
    print(f"{name}: regret {problem.optimal_value - problem(best, noise=False):.3f}")

# %% [markdown]
# To make refits cheaper, start each from the last: `model.fit(warm_start=previous_model)`.

# %%
print(AggregatedEmbeddedGP(X, Y).fit(warm_start=model))
