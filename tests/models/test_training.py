"""Training the model as a script trains an `ExactGP`."""

import copy
import math
import pickle

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms.input import Warp
from botorch.optim.closures import get_loss_closure_with_grads
from botorch.optim.fit import fit_gpytorch_mll_scipy, fit_gpytorch_mll_torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import LinearMean, ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from gpytorch.priors import GammaPrior, LogNormalPrior
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.models._embeddings import EMBEDDINGS
from botorch_mambo.models._fitting.optimiser import Loss
from tests.helpers import hill, hill_data, moments, points
from tests.models.test_large_data import on_ripples, ripples

X, Y, YVAR = hill_data(30)
T = points(200, 4)
TWO = torch.cat([Y, (5 * X[:, 2:3]).sin()], 1)
FEW = {"seed": 0, "embedding": ["sparse", "dense"]}


def mll_of(model):
    return ExactMarginalLogLikelihood(model.likelihood, model).train()


def loss_of(model):
    return -mll_of(model)(model(*model.train_inputs), model.train_targets).sum()


def descend(model, steps=40, optimiser=None):
    optimiser, losses = optimiser or torch.optim.Adam(model.parameters(), lr=0.15), []
    for _ in range(steps):
        optimiser.zero_grad()
        (loss := loss_of(model)).backward()
        optimiser.step()
        losses.append(loss.item())
    return losses


def error(model, truth=None):
    return (model.posterior(T).mean - (hill(T) if truth is None else truth)).square().mean().sqrt()


@pytest.mark.parametrize(
    "arguments",
    [
        {"train_X": X, "train_Y": 5 * Y, "embedding": EMBEDDINGS, "mean": "linear"},
        {"train_X": X, "train_Y": Y, "train_Yvar": YVAR, "partition": "disjoint"},
        {"train_X": X[:15].repeat(2, 1), "train_Y": Y[:15].repeat(2, 1) + Y - hill(X)},
        {"train_X": points(520, 2), "train_Y": hill(points(520, 2)), "embedding": "dense"},
    ],
)
def test_the_loss_and_its_gradient_are_the_fast_fits(arguments):
    model = AggregatedEmbeddedGP(**arguments, outcome_transform=None, seed=0)
    (loss := loss_of(model)).backward()
    (learned,), (column,), (rule,) = model._learned, model._columns(), model._rules()
    task, values, gradients, rows = model._task((), column, rule, learned), [], [], 0
    for i, start in enumerate(learned.hyperparameters):
        fast = Loss(task, start, blocks := task.blocks(task.sources(i)))
        value, gradient = fast(fast.start)
        values, gradients = [*values, value], [*gradients, torch.tensor(gradient)]
        rows += blocks.y.numel()
    assert loss.item() == pytest.approx(sum(values) / rows + math.log(learned.scaling.y_std))
    own = model._submodels
    by_thetas = [
        getattr(own, f"{name}_{i}").grad
        for i, each in enumerate(learned.hyperparameters)
        for name in ("embedding", *each.parts)
    ]
    found = [own.log_outputscale.grad, own.log_nugget.grad, torch.cat(by_thetas)]
    expected = [
        torch.cat([each[part] for each in gradients]) for part in ([0], [1], slice(2, None))
    ]
    assert_close([rows * each for each in found], expected, atol=1e-6, rtol=1e-5)


def test_a_given_kernel_gets_the_gradient_that_it_has_in_single_task_gp():
    def gradients(cls, **options):
        kernel = RBFKernel(ard_num_dims=4, lengthscale_prior=GammaPrior(3.0, 6.0))
        model = cls(X, Y, YVAR, covar_module=kernel, mean_module=ZeroMean(), **options)
        loss_of(model).backward()
        return kernel.raw_lengthscale.grad

    assert_close(3 * gradients(AggregatedEmbeddedGP, **FEW), gradients(SingleTaskGP))


@pytest.mark.parametrize("Yvar", [None, YVAR])
@pytest.mark.slow
def test_an_adam_loop_does_about_as_well_as_the_fast_fit(Yvar):
    model, fast = (AggregatedEmbeddedGP(X, Y, Yvar, seed=0) for _ in range(2))
    before, losses = error(model), descend(model, 60)
    assert losses[-1] < losses[0] - 0.5 and "not fitted" not in str(model)
    assert error(model) < min(before / 2, 1.5 * error(fast.fit()))
    posterior = model.posterior(T)
    assert ((posterior.mean - hill(T)).abs() < 2 * posterior.variance.sqrt()).double().mean() > 0.8


def test_an_optimiser_keeps_its_hold_across_fits_loads_and_predictions():
    model = AggregatedEmbeddedGP(X, Y, **FEW)
    optimiser, start = (
        torch.optim.Adam(model.parameters(), lr=0.1),
        copy.deepcopy(model.state_dict()),
    )
    first = loss_of(model).item()
    assert loss_of(model.fit()).item() < first - 0.5
    model.load_state_dict(start)
    assert loss_of(model).item() == pytest.approx(first)
    errors = [(descend(model, 8, optimiser), error(model))[1] for _ in range(3)]
    assert errors[2] < errors[1] < errors[0]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_and_states_hold_what_was_trained(duplicate):
    model, loaded = (AggregatedEmbeddedGP(X, Y, **FEW) for _ in range(2))
    keys = set(loaded.state_dict())
    descend(model, 5)
    other = duplicate(model)
    loaded.load_state_dict(model.state_dict())
    assert set(model.state_dict()) == keys
    for each in (other, loaded):
        assert_close(moments(each, T[:4]), moments(model, T[:4]))
    descend(other, 3)
    assert_close(moments(loaded, T[:4]), moments(model, T[:4]))


def test_a_fit_after_a_short_training_is_a_full_one():
    model, plain = (AggregatedEmbeddedGP(X, Y, **FEW) for _ in range(2))
    descend(model, 1)
    assert error(model.fit()) < 1.2 * error(plain.fit())


def with_closure(mll):
    closure = get_loss_closure_with_grads(mll, dict(mll.named_parameters()))
    fit_gpytorch_mll(mll, closure=closure, optimizer_kwargs={"options": {"maxiter": 25}})


@pytest.mark.filterwarnings("ignore:.*ITERATIONS:botorch.exceptions.OptimizationWarning")
@pytest.mark.parametrize(
    "train",
    [
        lambda mll: fit_gpytorch_mll_torch(
            mll, step_limit=30, optimizer=lambda values: torch.optim.Adam(values, 0.2)
        ),
        lambda mll: fit_gpytorch_mll_scipy(mll, options={"maxiter": 25}),
        with_closure,
    ],
)
@pytest.mark.slow
def test_botorchs_optimisers_train_several_outputs(train):
    model, truth = (
        AggregatedEmbeddedGP(X, TWO, **FEW),
        torch.cat([hill(T), (5 * T[:, 2:3]).sin()], 1),
    )
    before = error(model, truth)
    train(mll_of(model))
    assert error(model, truth) < before / 3


def test_a_model_list_and_a_conditioned_model_train():
    grown = AggregatedEmbeddedGP(X[:20], Y[:20], **FEW).condition_on_observations(X[20:], Y[20:])
    listed = ModelListGP(AggregatedEmbeddedGP(X, Y, YVAR, **FEW), grown)
    before = error(listed)
    mll = SumMarginalLogLikelihood(listed.likelihood, listed).train()
    fit_gpytorch_mll_torch(mll, step_limit=30, optimizer=lambda p: torch.optim.Adam(p, 0.2))
    assert error(listed) < before / 2 and len(grown.submodels[0].rows) == 30


def test_given_modules_are_trained_along():
    batch = torch.Size([2])
    given = {
        "covar_module": ScaleKernel(RBFKernel(batch_shape=batch), batch_shape=batch),
        "mean_module": LinearMean(4),
        "input_transform": Warp(4, [0]),
    }
    model = AggregatedEmbeddedGP(X, TWO, **FEW, **given)
    before = {name: each.clone() for name, each in model.named_parameters()}
    losses = descend(model, 10)
    assert losses[-1] < losses[0] and model.posterior(T).mean.isfinite().all()
    assert [name for name, each in model.named_parameters() if each.equal(before[name])] == []


def frozen():
    likelihood = GaussianLikelihood(noise_constraint=GreaterThan(1e-5))
    likelihood.noise = 0.2
    return likelihood.requires_grad_(False)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda: GaussianLikelihood(noise_constraint=Interval(0.19, 0.21)),
        lambda: GaussianLikelihood(LogNormalPrior(math.log(0.2), 0.02)),
        frozen,
    ],
)
@pytest.mark.slow
def test_the_likelihoods_rules_bind_every_submodel(likelihood):
    model = AggregatedEmbeddedGP(X, Y, likelihood=likelihood(), **FEW)
    descend(model, 50)
    (learned,) = model._learned
    nuggets = [float(each.nugget * learned.scaling.y_std**2) for each in learned.hyperparameters]
    assert [*nuggets, model.likelihood.noise.item()] == pytest.approx([0.2] * 3, rel=0.1)


@pytest.mark.slow
def test_training_on_large_data_brings_in_the_neighbours():
    model, where = on_ripples(), points(200, 2)
    descend(model, 25)
    assert (model.posterior(where).mean - ripples(where)).std() < 0.05
    assert model._learned[0].hyperparameters[0].local_share > 0.5


def test_a_training_that_diverges_is_undone_with_an_error():
    model = AggregatedEmbeddedGP(X, Y, **FEW).fit()
    expected = moments(model, T[:3])
    for each in model.parameters():
        each.data.fill_(math.nan)
    with pytest.raises(ValueError, match="learning rate"):
        model.posterior(T)
    assert_close(moments(model, T[:3]), expected)


def test_targets_of_another_shape_are_refused():
    model = AggregatedEmbeddedGP(X, Y, **FEW)
    with pytest.raises(ValueError, match="train_targets"):
        mll_of(model)(model(X), Y)


@pytest.mark.parametrize(
    ("modules", "name"),
    [([GaussianLikelihood()], "likelihood="), ([None, RBFKernel()], "covar_module=")],
)
def test_a_module_in_single_task_gps_position_is_named(modules, name):
    with pytest.raises(TypeError, match=name):
        AggregatedEmbeddedGP(X, Y, None, *modules)
