# %% [markdown]
# # Named inputs, and limits on noisy outputs
#
# SimOpt's `SAN-2` is a project network with random task times, where shorter tasks cost more. We
# choose the mean durations of 21 tasks to minimise the expected length plus the cost, while two
# milestones must on average be reached in time. It needs the `benchmarks` extra.

# %%
import os
import random

import numpy as np
from simopt.models.san import SAN

from botorch_mambo import minimize

BUDGET, CHECKS = (50, 20) if "MAMBO_SHORT" in os.environ else (500, 2000)
ARCS = [(start, end) for start in range(1, 12) for end in (start + 1, start + 2) if end <= 12]
BOUNDS = {f"task_{start}_{end}": (0.01, 5.0) for start, end in ARCS}
LIMITS = {"prototype": (None, 4.0), "pilot": (None, 7.0)}


def simulate(durations, seed):
    means = tuple(durations.values())
    network = SAN({"num_nodes": 12, "arcs": ARCS, "arc_means": means})
    network.before_replicate([random.Random(seed)])
    outcome, _ = network.replicate()
    reached = dict(zip(outcome["topo_order"], outcome["longest_path_to_all_nodes"], strict=True))
    cost = outcome["longest_path_length"] + sum(1 / mean for mean in means)
    return {"cost": cost, "prototype": reached[6], "pilot": reached[9]}


# %% [markdown]
# The limits concern the means, so a single late run breaks none of them. The result gives each
# metric with its standard error, and the probability that both limits hold.

# %%
result = minimize(simulate, BOUNDS, BUDGET, seed=0, metric="cost", limits=LIMITS)
print(result)
print({name: round(duration, 2) for name, duration in result.x.items()})

# %% [markdown]
# Simulate the answer again on fresh streams.

# %%
calls = [simulate(result.x, 2**31 + stream) for stream in range(CHECKS)]
for name, (mean, sem) in result.metrics.items():
    fresh = np.mean([call[name] for call in calls])
    print(f"{name}: reported {mean:.2f} ± {sem:.2f}, on fresh streams {fresh:.2f}")
