# %% [markdown]
# # Cost against service
#
# SimOpt's `SSCONT` simulates a store with random demand and lead times. When the stock falls below
# a reorder point, an order tops it up. More stock serves more demand on time, and costs more. We
# look for the best trade-offs over three products. This needs `simoptlib`, from the `benchmarks`
# extra.

# %%
import os
import random

import matplotlib.pyplot as plt
import numpy as np
from simopt.models.sscont import SSCont

from botorch_mambo import pareto, plots

BUDGET, CHECKS = (60, 10) if "MAMBO_SHORT" in os.environ else (400, 300)
PRODUCTS = {
    "flour": {"demand_mean": 100, "lead_mean": 2, "holding_cost": 0.3},
    "sugar": {"demand_mean": 60, "lead_mean": 6, "holding_cost": 1.0},
    "cocoa": {"demand_mean": 30, "lead_mean": 9, "holding_cost": 4.0},
}
BOUNDS = {f"{name}_reorder_point": (0, 1000) for name in PRODUCTS}
BOUNDS |= {f"{name}_order_size": (10, 600) for name in PRODUCTS}
STORES = {name: SSCont(factors | {"n_days": 365}) for name, factors in PRODUCTS.items()}


def simulate(policy, seed):
    """A year's cost a day, and the share of all demand that was met from stock."""
    rng, cost, on_time = random.Random(seed), 0, []
    for name, store in STORES.items():
        store.factors["s"] = policy[f"{name}_reorder_point"]
        store.factors["S"] = store.factors["s"] + policy[f"{name}_order_size"]
        store.before_replicate([rng, rng])
        year = store.replicate()[0]
        cost += year["avg_order_costs"] + year["avg_holding_costs"]
        on_time.append(year["on_time_rate"])
    demands = [factors["demand_mean"] for factors in PRODUCTS.values()]
    return {"cost": cost, "on_time": np.average(on_time, weights=demands)}


# %% [markdown]
# The reference is the worst of interest in each objective. The search spends its calls on policies
# that beat it. Left out, it is inferred from the front.

# %%
objectives = {"cost": "minimize", "on_time": "maximize"}
reference = {"cost": 2000, "on_time": 0.6}
result = pareto(simulate, BOUNDS, BUDGET, objectives, seed=0, reference=reference)
print(result.front.to_frame().round(3).to_string())

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
plots.plot_front(result, left)
plots.plot_progress(result, right)
figure.savefig("pareto_front.png")

# %% [markdown]
# Choose from the front: here the cheapest policy that meets 90% of the demand on time, or else the
# one that comes nearest. Then simulate it again on fresh streams.

# %%
enough = [point for point in result.front if point.metrics["on_time"][0] >= 0.9]
chosen = enough[0] if enough else result.front[-1]
print({name: round(value) for name, value in chosen.x.items()})
years = [simulate(chosen.x, 2**32 + stream) for stream in range(CHECKS)]
for name, (mean, sem) in chosen.metrics.items():
    again = np.mean([year[name] for year in years])
    print(f"{name}: reported {mean:.4g} ± {sem:.2g}, and {again:.4g} on fresh streams")
