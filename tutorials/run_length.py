# %% [markdown]
# # A simulator's run length as a fidelity
#
# Customers pass through two queues in turn. Faster servers cost more, and so does waiting. A short
# run is cheap, but it is noisy, and it is too hopeful because the queues start empty. Cost-aware
# knowledge gradient chooses the two speeds and the length of each run.

# %%
import os

import numpy as np
import torch
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    InverseCostWeightedUtility,
    PosteriorMean,
    qMultiFidelityKnowledgeGradient,
)
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_mambo import AggregatedEmbeddedGP

STEPS = 1 if "MAMBO_SHORT" in os.environ else 10
LONGEST, REPLICATIONS, PRICES = 2000, 6, np.array([2.0, 4.0])
# The columns are the two speeds, and the run length as a share of the longest.
BOUNDS = torch.tensor([[1.2, 1.2, 0.05], [2.5, 2.5, 1.0]], dtype=torch.double)

torch.manual_seed(0)
rng = np.random.default_rng(0)


def simulate(x):
    """The mean profit of some runs, and the variance of that mean."""
    speeds, customers = x[:2].numpy(), round(LONGEST * float(x[2]))
    times = arrivals = rng.exponential(size=(REPLICATIONS, customers)).cumsum(1)
    for speed in speeds:
        service = rng.exponential(1 / speed, times.shape)
        work = service.cumsum(1)
        times = work + np.maximum.accumulate(times - work + service, axis=1)
    profits = -(times - arrivals).mean(1) - PRICES @ speeds
    return profits.mean(), profits.var(ddof=1) / REPLICATIONS


def fit(X, outcomes):
    Y, Yvar = X.new_tensor(outcomes).split(1, dim=1)
    model = AggregatedEmbeddedGP(X, Y, Yvar, data_fidelities=[2])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def best_at_full_length(model):
    mean = FixedFeatureAcquisitionFunction(PosteriorMean(model), d=3, columns=[2], values=[1.0])
    return optimize_acqf(mean, BOUNDS[:, :2], q=1, num_restarts=2, raw_samples=64)


X = draw_sobol_samples(BOUNDS, n=16, q=1, seed=0).squeeze(1)
X[:, 2] = BOUNDS[0, 2] ** torch.linspace(0, 1, 16)  # Most of the first runs are short.
outcomes = [simulate(x) for x in X]

# %% [markdown]
# The model learns from `Yvar` how the noise varies with the speeds and the length. Its fantasies
# use that noise, so knowledge gradient can weigh what a short run would tell against its cost.

# %%
cost = AffineFidelityCostModel({2: 1.0}, fixed_cost=0.5)
for _ in range(STEPS):
    model = fit(X, outcomes)
    gain_for_cost = qMultiFidelityKnowledgeGradient(
        model,
        num_fantasies=16,
        current_value=best_at_full_length(model)[1],
        cost_aware_utility=InverseCostWeightedUtility(cost),
        project=lambda X: project_to_target_fidelity(X, {2: 1.0}, d=3),
    )
    options = {"maxiter": 30, "num_inner_restarts": 2, "raw_inner_samples": 64}
    new, _ = optimize_acqf(
        gain_for_cost, BOUNDS, 1, num_restarts=2, raw_samples=32, options=options
    )
    X, outcomes = torch.cat([X, new]), [*outcomes, simulate(new[0])]

# %% [markdown]
# Queueing theory gives the best speeds in the long run, `1 + 1 / √price`, to compare with.

# %%
speeds = best_at_full_length(fit(X, outcomes))[0][0].numpy()
print(f"{len(X)} points took the work of {X[:, 2].sum():.1f} at full length")
print(f"speeds {speeds.round(2)}; theory gives {(1 + PRICES**-0.5).round(2)}")
