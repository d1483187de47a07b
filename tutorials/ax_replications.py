# %% [markdown]
# # Ax, with replications
#
# One line puts the search and the model into an Ax client. Another asks OCBA which arms deserve
# more trials.

# %%
import os

import numpy as np
from ax import ChoiceParameterConfig, Client, RangeParameterConfig

from botorch_mambo.ax import attach_replications, mambo_generation_strategy

ROUNDS = 1 if "MAMBO_SHORT" in os.environ else 8
rng = np.random.default_rng(0)


def validation_loss(p):
    """A stand-in for a noisy training run, in which the ten `weight` inputs do nothing."""
    loss = (np.log10(p["rate"]) + 3) ** 2 + 0.3 * (p["optimizer"] == "sgd")
    return {"loss": loss + 0.2 * rng.normal()}


client = Client(random_seed=0)
client.configure_experiment(
    [
        RangeParameterConfig("rate", (1e-5, 1.0), "float", scaling="log"),
        ChoiceParameterConfig("optimizer", ["adam", "sgd"], "str", is_ordered=True),
        *(RangeParameterConfig(f"weight{i}", (0.0, 1.0), "float") for i in range(10)),
    ]
)
client.configure_optimization("-loss")
client.set_generation_strategy(mambo_generation_strategy(initial_trials=12, seed=0))

# %% [markdown]
# Replication trials are completed like any others. The strategy pools each arm's trials, and
# estimates the noise from their scatter when no sem is given.

# %%
for count in [12] + [1] * ROUNDS:
    for index, parameters in client.get_next_trials(count).items():
        client.complete_trial(index, validation_loss(parameters))
    for index, parameters in attach_replications(client, budget=2).items():
        client.complete_trial(index, validation_loss(parameters))

best, prediction, *_ = client.get_best_parameterization()
print(f"rate {best['rate']:.1e} with {best['optimizer']}: loss {prediction['loss'][0]:.2f}")
