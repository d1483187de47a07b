# %% [markdown]
# # Writing your own embedding
#
# An embedding is a function from a submodel's data to a `d x k` matrix. The model learns a
# lengthscale for each column. Here 120 staffing levels come in three teams, and we suspect that
# only each team's total matters.

# %%
import torch

from botorch_mambo import AggregatedEmbeddedGP, minimize

TEAM = torch.arange(120) % 3


def team_totals(X, y, generator):
    """`X` lies in [-0.5, 0.5] and `y` is standardised; draw any randomness with `generator`."""
    return torch.nn.functional.one_hot(TEAM).to(X)


def waiting_time(X):
    a, b, c = (X[..., team == TEAM].mean(-1) - 0.5 for team in range(3))
    return torch.sin(40 * a) * torch.cos(30 * b) + 300 * c**2


# %% [markdown]
# Listed beside built-in embeddings, a guess is safe: the weights decide how far to trust it.

# %%
torch.manual_seed(0)
X, test_X = torch.rand(2, 100, 120, dtype=torch.double)
for name, embedding in {"default": None, "own": [team_totals, "sparse", "dense"]}.items():
    model = AggregatedEmbeddedGP(X, waiting_time(X)[:, None], embedding=embedding, seed=0).fit()
    error = model.posterior(test_X).mean[:, 0] - waiting_time(test_X)
    print(f"{name}: RMSE {error.square().mean().sqrt():.3f}")
print(model)

# %%
bounds = torch.tensor([[0.0] * 120, [1.0] * 120], dtype=torch.double)
print(
    minimize(waiting_time, bounds, 50, seed=0, model_options={"embedding": [team_totals, "dense"]})
)
