# %% [markdown]
# # The paper's algorithm in plain BoTorch
#
# Each step fits the aggregated model to the sample means, adds the point that maximises LogEI, and
# lets OCBA share further replications among all points.

# %%
import os

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_mambo import AggregatedEmbeddedGP, allocate_ocba
from botorch_mambo.test_functions import Branin

STEPS = 1 if "MAMBO_SHORT" in os.environ else 30
FIRST_REPLICATIONS, SHARED_REPLICATIONS = 3, 4

torch.manual_seed(0)
problem = Branin(dim=100, noise_std=1.0, negate=True)


def simulate(x, count):
    return problem(x.expand(count, -1))


def statistics(samples):
    """The `n x 1` means, variances and counts."""
    rows = [[each.mean(), each.var(), len(each)] for each in samples]
    return torch.tensor(rows, dtype=torch.double).split(1, dim=1)


X = draw_sobol_samples(problem.bounds, n=20, q=1, seed=0).squeeze(1)
samples = [simulate(x, FIRST_REPLICATIONS) for x in X]

# %% [markdown]
# The model takes the variance of each mean, while OCBA takes the variance of one replication. With
# `preset="paper"` the model has the paper's random embeddings, in place of learned ones.

# %%
for _ in range(STEPS):
    means, variances, counts = statistics(samples)
    model = AggregatedEmbeddedGP(X, means, variances / counts)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    new, _ = optimize_acqf(
        LogExpectedImprovement(model, best_f=means.max()),
        problem.bounds,
        q=1,
        num_restarts=4,
        raw_samples=256,
        options={"sample_around_best": True, "maxiter": 50},
    )
    X, samples = torch.cat([X, new]), [*samples, simulate(new, FIRST_REPLICATIONS)]

    extra = allocate_ocba(*statistics(samples), SHARED_REPLICATIONS, maximize=True)
    for i in extra.nonzero()[:, 0]:
        samples[i] = torch.cat([samples[i], simulate(X[i], int(extra[i]))])

# %%
means, _, counts = statistics(samples)
best = means.argmax()
regret = problem.optimal_value - problem(X[best], noise=False)
print(f"regret {regret:.3f}")
print(f"the best point has {counts[best, 0]:.0f} of the {counts.sum():.0f} replications")
