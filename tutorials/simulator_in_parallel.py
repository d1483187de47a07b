# %% [markdown]
# # A real simulator, in parallel, with resume
#
# SimOpt's `SAN-1` is a project network with random task times. Shorter tasks cost more. We choose
# the mean durations of 101 tasks to minimise the expected length plus the cost. This needs
# `simoptlib`, from the `benchmarks` extra.

# %%
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.models.san import SANLongestPath

from botorch_mambo import minimize

SHORT = "MAMBO_SHORT" in os.environ
BUDGET, CHECKS = (60, 10) if SHORT else (480, 300)
ARCS = [(start, end) for start in range(1, 52) for end in (start + 1, start + 2) if end <= 52]
BOUNDS = [(0.01, 10.0)] * len(ARCS)


def simulate(x, seed):
    """Because it has a `seed` parameter, every call is given a stream of its own."""
    network = SANLongestPath(
        model_fixed_factors={"num_nodes": 52, "arcs": ARCS, "arc_means": tuple(x)}
    )
    network.factors["arc_costs"] = np.ones(len(ARCS))
    network.model.before_replicate([MRG32k3a(s_ss_sss_index=[0, seed, 0])])
    return network.replicate(tuple(x)).objectives[0].value()


# %% [markdown]
# Every value goes into the run file as it arrives. Here a callback cuts the first run short, as a
# crash might; the same call then takes it up. Threads keep this file runnable as a notebook. For a
# simulator that holds the interpreter, use a `ProcessPoolExecutor` or Dask's `get_executor()`.

# %%
with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
    options = {"seed": 0, "storage": os.path.join(folder, "run.db"), "executor": pool}
    print(minimize(simulate, BOUNDS, BUDGET, callback=lambda e: e.request > BUDGET / 3, **options))
    result = minimize(simulate, BOUNDS, BUDGET, **options)
print(result)

# %% [markdown]
# Simulate the answer again on fresh streams, beside random search at the same budget.

# %%
random_points = np.random.default_rng(0).uniform(*BOUNDS[0], (BUDGET, len(ARCS)))
random_values = [simulate(x, seed) for seed, x in enumerate(random_points)]
answers = {
    "MamBO": result.x,
    "random search": random_points[np.argmin(random_values)],
    "centre of the box": np.mean(BOUNDS, axis=1),
}
for name, x in answers.items():
    values = [simulate(x, 2**31 + stream) for stream in range(CHECKS)]
    print(f"{name}: {np.mean(values):.1f} ± {np.std(values) / CHECKS**0.5:.1f}")
