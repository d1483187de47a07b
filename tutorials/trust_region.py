# %% [markdown]
# # The local search in a BoTorch script
#
# `TrustRegion` is the local search of `minimize`, on plain tensors. It suits problems in which all
# of many inputs matter. Like BoTorch, it maximises.

# %%
import os

import torch
from botorch.acquisition import PosteriorMean
from botorch.optim import optimize_acqf
from botorch.test_functions import Levy

from botorch_mambo import TrustRegion

ROUNDS = 5 if "MAMBO_SHORT" in os.environ else 100

torch.manual_seed(0)
problem = Levy(dim=40, noise_std=0.1, negate=True, bounds=[(-4.0, 10.0)] * 40)
region = TrustRegion(problem.bounds, seed=0)
print(f"start: regret {-problem(region.center, noise=False):.3f}")

# %%
for _ in range(ROUNDS):
    X = region.propose(5)
    region.update(X, problem(X).unsqueeze(-1))
print(f"centre: regret {-problem(region.center, noise=False):.3f}")

# %% [markdown]
# Its GP is a BoTorch model, so any acquisition function can choose points inside the region too.
# `update` takes those like its own.

# %%
X, _ = optimize_acqf(PosteriorMean(region.model), region.bounds, 1, num_restarts=2, raw_samples=64)
region.update(X, problem(X).unsqueeze(-1))
print(f"the model expects {region.model.posterior(region.center[None]).mean.item():.3f} there")
