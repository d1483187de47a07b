"""Each quick path against the plain one that it stands in for."""

import numpy as np
import pytest
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

from benchmarks.operations import counted
from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.models._embeddings import EMBEDDINGS, additive
from botorch_mambo.models._fitting import inverses, optimiser
from botorch_mambo.models._prediction import stack
from botorch_mambo.models._view import ModelView
from tests.helpers import fitted, hill, hill_data, moments, points

X, Y, YVAR = hill_data(30)
THREE = torch.cat([Y, 1e3 * (5 * X[:, 2:3]).sin(), X[:, 3:] * X[:, :1]], 1)
ALL_KINDS = {"embedding": EMBEDDINGS, "weighting": "uniform"}


def by_autograd(model, T):
    found = model._aggregates()[0].marginals(T := T.clone().requires_grad_())
    return [*found, *(torch.autograd.grad(each.sum(), T, retain_graph=True)[0] for each in found)]


@pytest.mark.parametrize(
    "options",
    [
        ALL_KINDS,
        {"weighting": "uniform"},
        ALL_KINDS | {"kernel": "matern"},
        {"partition": "disjoint", "embedding": "gaussian", "weighting": "uniform"},
        {"embedding": "additive", "num_submodels": 2, "weighting": "uniform"},
    ],
)
def test_gradients_in_closed_form_are_autograds(options, monkeypatch):
    monkeypatch.setattr(stack, "CHUNK_ELEMENTS", 500)
    if options.get("embedding") == "additive":
        monkeypatch.setattr(additive, "_MAX_INPUTS", 3)
    model = AggregatedEmbeddedGP(7 * X, 3 * Y + 1, None, None, seed=0, **options).fit()
    new, T = 7 * points(3, 4, seed=5), 7 * points(20, 4)
    grown = ModelView(model).with_data(new, hill(new / 7), YVAR[:3])
    for each in (model, grown, grown.condition_on_observations(new[:1] / 2, Y[:1])):
        with torch.inference_mode():
            found = ModelView(each).closed_form()(T)
        assert_close(list(found), by_autograd(each, T), atol=1e-8, rtol=1e-6)


@pytest.mark.parametrize("shape", [(3,), (4, 1), (2, 3, 2)])
@pytest.mark.parametrize("d", [4, 26])
def test_the_stacked_posterior_and_two_of_its_derivatives_are_autograds(shape, d, monkeypatch):
    monkeypatch.setattr(stack, "CHUNK_ELEMENTS", 500)
    model = AggregatedEmbeddedGP(*hill_data(20, d)[:2], None, None, seed=0, weighting="uniform")
    model = model.condition_on_observations(points(2, d, seed=5), Y[:2])
    (aggregate,), T = model._aggregates(), (1.8 * points(*shape, d)).requires_grad_()
    assert aggregate.own_stack() and aggregate.learned.hyperparameters[2].trend

    def derivatives(mean, covariance):
        loss = (
            mean.flatten() @ points(mean.numel()) + (covariance * points(*covariance.shape)).sum()
        )
        (first,) = torch.autograd.grad(loss, T, retain_graph=True)
        (again,) = torch.autograd.grad(loss, T, create_graph=True)
        return loss, first, *torch.autograd.grad(again.square().sum(), T)

    assert_close(derivatives(*moments(model, T)), derivatives(*aggregate.joint(T)))


@pytest.mark.parametrize("shape", [(3,), (4, 1), (2, 3, 2)])
def test_samples_from_the_dense_root_are_gpytorchs(shape):
    model, T = AggregatedEmbeddedGP(X, 50 * Y, seed=0), points(*shape, 4).requires_grad_()
    normal, base = model.posterior(T).distribution, points(5, 2, *shape) - 0.5
    found = normal.rsample(torch.Size([5, 2]), base)
    assert normal.dense_form
    normal.dense_form = None
    expected = normal.rsample(torch.Size([5, 2]), base)
    slopes = [
        torch.autograd.grad(each.square().sum(), T, retain_graph=True) for each in (found, expected)
    ]
    assert_close((found, slopes[0]), (expected, slopes[1]))


@pytest.mark.parametrize("options", [{"mean": "linear"}, {"preset": "paper"}])
def test_other_models_have_no_closed_form(options):
    assert ModelView(AggregatedEmbeddedGP(X, Y, **options)).closed_form() is None


@pytest.fixture(scope="module")
def three_outputs():
    return AggregatedEmbeddedGP(X, THREE, seed=0, weighting="uniform").fit()


@pytest.mark.parametrize("shape", [(3,), (5, 1), (2, 3, 2)])
@pytest.mark.parametrize("outputs", [None, [2, 0]])
@pytest.mark.parametrize("noise", [False, True])
def test_outputs_taken_at_once_are_those_taken_alone(three_outputs, shape, outputs, noise):
    model = three_outputs.condition_on_observations(X[:2] / 2, THREE[:2])
    T, q = points(*shape, 4).requires_grad_(), shape[-1]
    mean, covariance = moments(model, T, output_indices=outputs, observation_noise=noise)
    for place, i in enumerate(outputs or range(3)):
        own = slice(place * q, (place + 1) * q)
        found = mean[..., [place]], covariance[..., own, own]
        expected = moments(model, T, output_indices=[i], observation_noise=noise)
        assert_close(found, expected, atol=1e-7, rtol=1e-6)
        slopes = [
            torch.autograd.grad(m.sum() + C.sum(), T, retain_graph=True)
            for m, C in (found, expected)
        ]
        assert_close(*slopes, atol=1e-6, rtol=1e-5)
    assert not covariance[..., :q, q:].any()


def test_more_outputs_take_no_more_operations(three_outputs):
    T, two = points(5, 2, 4), three_outputs.subset_output([0, 1])
    counts = [
        (each.posterior(T), counted(lambda each=each: each.posterior(T))["operations"])[1]
        for each in (two, three_outputs)
    ]
    assert counts[1] < 1.05 * counts[0]


def test_gradients_reach_observations_of_several_outputs(three_outputs):
    def mean(new):
        return three_outputs.condition_on_observations(new, THREE[:1]).posterior(X[:2]).mean

    assert torch.autograd.gradcheck(mean, points(1, 4).requires_grad_(), rtol=1e-2, fast_mode=True)


def test_the_root_of_many_points_is_the_cholesky_factor():
    model, T = fitted(d=6, weighting="uniform"), 3 * points(300, 6)
    plain = model._aggregates()[0].covariance(T, T)
    lazy = model.eval()(T).lazy_covariance_matrix
    assert_close(lazy.to_dense(), plain)
    assert_close(lazy._upper_root().T, torch.linalg.cholesky(plain))
    assert_close(lazy.cholesky().to_dense(), torch.linalg.cholesky(plain))


def test_many_points_that_repeat_are_sampled_with_jitter():
    with pytest.warns(NumericalWarning):
        drawn = fitted().posterior(points(150, 4).repeat(2, 1)).rsample()[0]
    assert_close(drawn[:150], drawn[150:], atol=0.01, rtol=0)


@pytest.mark.parametrize(
    "kind", [inverses.Inverse, inverses.UncheckedInverse, inverses.HostInverse]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_inverse_is_numpys_and_flags_a_failure(kind, dtype):
    A, y = points(1, 9, 9).to(dtype), points(1, 9, 1).to(dtype)
    matrix = A @ A.mT + torch.eye(9)
    K, invert = matrix[0].double().numpy().copy(), kind(matrix, y)
    expected = (
        np.linalg.slogdet(K)[1] / 2,
        (y[0].numpy().T @ np.linalg.solve(K, y[0].numpy())).item() ** 0.5,
    )
    assert invert().tolist() == pytest.approx([*expected, 0], rel=1e-5)
    np.testing.assert_allclose(matrix[0], np.linalg.inv(K), atol=1e-5)
    matrix[0, 4, 4] = -1
    assert invert()[2]


def test_on_a_gpus_path_a_fit_waits_about_once_for_each_likelihood(monkeypatch):
    evaluations = []

    class Counting(inverses.UncheckedInverse):
        def __call__(self):
            evaluations.append(1)
            return super().__call__()

    expected, model = fitted(), AggregatedEmbeddedGP(*hill_data(), seed=0)
    monkeypatch.setattr(optimiser, "inverse_for", lambda *_: Counting)
    assert counted(model.fit)["synchronisations"] < len(evaluations) + 50
    assert_close(model.posterior(X).mean, expected.posterior(X).mean, atol=1e-3, rtol=0)
