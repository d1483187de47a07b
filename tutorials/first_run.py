# %% [markdown]
# # A first run
#
# Six inputs of 100 set the value of Hartmann's function, and every observation is noisy. We do
# not say which six. `make demo` runs this file.

# %%
import os

import cma
import matplotlib.pyplot as plt
import numpy as np
import torch

from botorch_mambo import MamBO, plots
from botorch_mambo.test_functions import Hartmann6

BUDGET = 60 if "MAMBO_SHORT" in os.environ else 400
problem = Hartmann6(dim=100, seed=0)


def regret(x):
    """How far the noise-free value is above the optimum. No optimiser sees this."""
    return float(problem(torch.as_tensor(x), noise=False)) - problem.optimal_value


# %% [markdown]
# `minimize(problem, problem.bounds, BUDGET)` would do the whole run in one call. Here we ask and
# tell, to note the answer as it improves.

# %%
loop, calls, ours = MamBO(problem.bounds, seed=0, budget=BUDGET), 0, {}
while requests := loop.ask(8):
    for request in requests:
        loop.tell(request, problem(request.x.expand(request.replications, -1)))
        calls += request.replications
    if calls >= max(ours, default=10) + 20 or calls == BUDGET:
        ours[calls] = regret(loop.result().x)
result = loop.result()
print(result)

# %% [markdown]
# CMA-ES gets as many calls, from the centre of the box.

# %%
rival = cma.CMAEvolutionStrategy([0.5] * 100, 0.2, {"bounds": [0, 1], "seed": 1, "verbose": -9})
theirs = {}
while rival.countevals + rival.popsize <= BUDGET:
    points = rival.ask()
    rival.tell(points, problem(torch.tensor(np.array(points))).tolist())
    theirs[rival.countevals] = regret(rival.result.xfavorite)
print(f"\nRegret: {ours[BUDGET]:.3f}, against {theirs[rival.countevals]:.3f} for CMA-ES.")

# %% [markdown]
# The model says which inputs matter. Because this is a test problem, we can check its answer.

# %%
importance = result.model.feature_importance().importance
print("Most important inputs:", sorted(importance.topk(6).indices.tolist()))
print("The true six:         ", sorted(problem.active.tolist()))

# %%
figure, axes = plt.subplots(2, 3, figsize=(16, 9), layout="constrained")
race = axes[0, 0]
for name, curve in {"botorch_mambo": ours, "CMA-ES": theirs}.items():
    race.semilogy(list(curve), list(curve.values()), "o-", label=name)
race.set(title="True regret of the answer, one seed", xlabel="calls", ylabel="regret")
race.legend()
pictures = (
    plots.plot_progress,
    plots.plot_importance,
    plots.plot_submodels,
    plots.plot_cross_validation,
    plots.plot_slice,
)
for picture, ax in zip(pictures, axes.flat[1:], strict=True):
    picture(result, ax)
figure.savefig("overview.png", dpi=90)
print("Saved", os.path.abspath("overview.png"))
