# %% [markdown]
# # A large data set
#
# 20,000 rows of 100 inputs, with nothing to tune. Each submodel holds at most `max_rows` rows,
# yet every row informs it.

# %%
import os

import torch

from botorch_mambo import AggregatedEmbeddedGP, MamBO
from botorch_mambo.test_functions import Hartmann6

N, DIM, MAX_ROWS = (400, 10, 100) if "MAMBO_SHORT" in os.environ else (20_000, 100, 2000)

torch.manual_seed(0)
problem = Hartmann6(DIM, noise_std=0.04)
X, test_X = torch.rand(N, DIM, dtype=torch.double), torch.rand(2000, DIM, dtype=torch.double)
Y = problem(X).unsqueeze(-1)

model = AggregatedEmbeddedGP(X, Y, max_rows=MAX_ROWS, seed=0).fit()
print(model)

# %%
posterior, truth = model.posterior(test_X), problem.evaluate_true(test_X).unsqueeze(-1)
error = (posterior.mean - truth).abs()
print(f"RMSE / sd(f): {error.square().mean().sqrt() / truth.std():.3f}")
print(f"Inside the 95% interval: {(error < 1.96 * posterior.variance.sqrt()).double().mean():.1%}")
print("Inputs found:", sorted(model.feature_importance().importance.topk(6).indices.tolist()))
print("Active inputs:", sorted(problem.active.tolist()))

# %% [markdown]
# The loop can start from the same data, and ask for a large batch.

# %%
loop = MamBO(problem.bounds, seed=0, model_options={"max_rows": MAX_ROWS})
loop.add(X, Y)
for request in loop.ask(q=100):
    loop.tell(request, [problem(request.x) for _ in range(request.replications)])
print(loop.result())
