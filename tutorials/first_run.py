# %% [markdown]
# # A first run
#
# Ten prices set the revenue of a shop. They are hidden among 100 inputs, and every observation
# is noisy. `make demo` runs this file. `MAMBO_SHORT=1` shortens any of these tutorials.

# %%
import os

import matplotlib.pyplot as plt

from botorch_mambo import maximize, plots
from botorch_mambo.test_functions import Price

SHORT = "MAMBO_SHORT" in os.environ

shop = Price(dim=100, seed=0, negate=True)
result = maximize(shop, shop.bounds, budget=50 if SHORT else 600, seed=0)
print(result)

# %% [markdown]
# The model says which inputs matter. Because this is a test problem, we can check its answer.
# Most products sell so little near the optimum that any high price will do for them.

# %%
importance = result.model.feature_importance().importance
found, ideal = shop.active_values(result.x), shop.active_values(shop.optimizers[0])
print("\ninput  importance  price found  best price")
for i in importance.argsort(descending=True)[:5].tolist():
    prices = "  (not a price)"
    if i in shop.active:
        product = shop.active.tolist().index(i)
        prices = f"{found[product]:13.0f}{ideal[product]:12.0f}"
    print(f"{i:5}{importance[i]:12.1%}{prices}")
print(f"\nRevenue found: {result.mean:.0f} ± {result.sem:.0f} as measured, ", end="")
print(f"{shop(result.x, noise=False):.1f} without noise. True optimum: {shop.optimal_value:.1f}.")

# %%
figure, axes = plt.subplots(2, 3, figsize=(16, 9), layout="constrained")
pictures = (
    plots.plot_progress,
    plots.plot_importance,
    plots.plot_submodels,
    plots.plot_cross_validation,
    plots.plot_replications,
    plots.plot_slice,
)
for picture, ax in zip(pictures, axes.flat, strict=True):
    picture(result, ax)
figure.savefig("overview.png", dpi=90)
print("Saved", os.path.abspath("overview.png"))
