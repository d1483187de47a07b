"""Looking at the model, or copying it, does not disturb a script that trains it."""

import copy
import pickle

import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_mambo import AggregatedEmbeddedGP
from tests.helpers import hill_data

X, Y, YVAR = hill_data(20)
READS = {
    "state_dict": lambda model: model.state_dict(),
    "lengthscale": lambda model: model.covar_module.lengthscale,
    "posterior": lambda model: (model.posterior(X), model.train()),
    "pickle": pickle.dumps,
    "deepcopy": copy.deepcopy,
    "repr": repr,
}


def final_loss(read, Yvar):
    model = AggregatedEmbeddedGP(X, Y, Yvar, seed=0, embedding=["sparse", "dense"]).train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    adam = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(6):
        adam.zero_grad()
        (loss := -mll(model(X), model.train_targets)).backward()
        read(model)
        adam.step()
    return loss.item()


@pytest.mark.parametrize("Yvar", [None, YVAR])
def test_a_read_between_backward_and_step_does_not_lose_the_step(Yvar):
    expected = final_loss(lambda model: None, Yvar)
    for name, read in READS.items():
        assert final_loss(read, Yvar) == pytest.approx(expected, abs=1e-3), name


def frozen(model):
    return {name for name, each in model.named_parameters() if not each.requires_grad}


@pytest.mark.parametrize(
    "duplicate",
    [
        lambda model: pickle.loads(pickle.dumps(model)),
        copy.deepcopy,
        lambda model: model.condition_on_observations(X[:1], Y[:1]),
        lambda model: model.subset_output([0]),
    ],
)
def test_frozen_parameters_stay_frozen_in_a_copy(duplicate):
    model = AggregatedEmbeddedGP(X, Y, seed=0)
    dict(model.named_parameters())["_submodels.embedding_1"].requires_grad_(False)
    assert frozen(duplicate(model)) == {"_submodels.embedding_1"}
    assert frozen(duplicate(model.requires_grad_(False))) == dict(model.named_parameters()).keys()
