"""What well-known BoTorch scripts ask of a model, with `SingleTaskGP` and with ours."""

import pytest
import torch
from botorch.acquisition import PosteriorMean, ProximalAcquisitionFunction
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective.predictive_entropy_search import (
    qMultiObjectivePredictiveEntropySearch,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.acquisition.utils import get_optimal_samples
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.generation.sampling import ConstrainedMaxPosteriorSampling
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms.input import Warp
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from tests.helpers import hill, hill_data, points

both = pytest.mark.parametrize("cls", [SingleTaskGP, AggregatedEmbeddedGP])
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


def trained(cls, X, Y, **options):
    model = cls(X, Y, **options)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def little_noise():
    return GaussianLikelihood(noise_constraint=Interval(1e-8, 1e-3))


def bounded_matern(cls, X, Y):
    inner = MaternKernel(ard_num_dims=X.shape[1], lengthscale_constraint=Interval(0.005, 4.0))
    return trained(cls, X, Y, covar_module=ScaleKernel(inner), likelihood=little_noise())


def region(centre, lengthscale, side=0.8):
    """Candidates in a box of a given volume, whose sides follow the lengthscales."""
    sides = side * lengthscale.detach().flatten() / lengthscale.detach().log().mean().exp()
    return (centre + sides * (points(400, len(centre), seed=2) - 0.5)).clamp(0, 1)


@both
def test_trust_region(cls):
    X = points(40, 5)
    model = bounded_matern(cls, X, hill(X))
    lengthscale = model.covar_module.base_kernel.lengthscale
    assert lengthscale[0, :2].max() < 2.5 and 3.5 < lengthscale[0, 2:].min() <= 4
    assert model.likelihood.noise <= 1e-3
    found = MaxPosteriorSampling(model, replacement=False)(
        region(X[hill(X).argmax()], lengthscale), 3
    )
    assert hill(found).max() > -0.03


@both
def test_trust_region_in_a_growing_subspace(cls):
    X, problem = points(12, 2), lambda low: hill(low[:, [0, -1]])
    for _ in range(2):
        model = trained(cls, X, problem(X), likelihood=little_noise())
        lengthscale = model.covar_module.lengthscale
        assert lengthscale.shape == (1, X.shape[1]) and 0.1 < lengthscale.min() < 1.5
        candidates = region(X[problem(X).argmax()], lengthscale)
        X = torch.cat([X, MaxPosteriorSampling(model, replacement=False)(candidates, 3)])
        X = X.repeat_interleave(2, 1)  # Each direction splits in two, which start out equal.
    assert problem(X[12:]).max() > max(problem(X[:12]).max(), -0.04)


@both
@pytest.mark.slow
def test_trust_region_with_constraints(cls):
    X = points(24, 3)
    objective, limit = bounded_matern(cls, X, hill(X)), bounded_matern(cls, X, 0.6 - X[:, :1])
    sampling = ConstrainedMaxPosteriorSampling(objective, ModelListGP(limit), replacement=False)
    with torch.no_grad():
        found = sampling(points(600, 3, seed=2), 3)
    assert (found[:, 0] > 0.59).all() and hill(found).max() > -0.36 - 0.1


def test_effective_lengthscales_are_those_of_the_function_in_its_units():
    X = points(80, 3)
    scale, wave = (
        torch.tensor([1.0, 50.0, 1.0]),
        torch.sin(12 * X[:, :1]) + torch.sin(6 * X[:, 1:2]),
    )
    found = AggregatedEmbeddedGP(X * scale, wave, seed=0).fit().covar_module.lengthscale
    # A wave of frequency f has a mean squared slope of f² / 2, and the two have variance 1.
    assert_close(found[0] / scale, X.new_tensor([2**0.5 / 12, 2**0.5 / 6, 10]), rtol=0.15, atol=0)


@both
@pytest.mark.slow
def test_entropy_searches_prefer_the_top_to_the_foot(cls):
    X, Y, _ = hill_data(25, 2, noise=0.05)
    model, cube = trained(cls, X, Y), torch.tensor([[0.0, 0.0], [1.0, 1.0]]).double()
    places, values = get_optimal_samples(model, cube, 4, raw_samples=128, num_restarts=2)
    assert hill(places).median() > -0.2 and values.median().abs() < 0.3
    top_and_foot = torch.stack([places.mean(0), X[Y.argmin()] * 0.999])[:, None]
    for function in (
        qJointEntropySearch(model, places, values),
        qPredictiveEntropySearch(model, places),
    ):
        top, foot = function(top_and_foot)
        assert top > foot and top > 0


@both
def test_acquisitions_that_read_the_training_inputs_of_several_outputs(cls):
    X, Y, _ = hill_data(8, 2, noise=0.05)
    model = trained(cls, X, torch.cat([Y, X[:, :1] + Y - hill(X)], 1))
    front = torch.tensor([[[0.3, 0.7], [0.6, 0.7], [0.95, 0.7]]]).double()
    listed = ModelListGP(*(model.subset_output([i]) for i in range(2)))
    together, apart = (
        qMultiObjectivePredictiveEntropySearch(each, front)(points(3, 1, 2))
        for each in (model, listed)
    )
    assert_close(together, apart, atol=1e-4, rtol=0)
    plain = PosteriorMean(model, ScalarizedPosteriorTransform(X.new_tensor([0.0, 1.0]), 5.0))
    proximal, step = ProximalAcquisitionFunction(plain, X.new_ones(2)), X[-1:] + 0.5
    assert_close(proximal(step[None]), plain(step[None]) * X.new_tensor(-0.25).exp())


@both
@pytest.mark.slow
def test_input_warping_is_learned(cls):
    def squeezed(X):
        return torch.sin(9 * X[:, :1] ** 0.3) + X[:, 1:]

    X, T = points(40, 2), 0.01 + 0.98 * points(200, 2, seed=5)
    priors = {f"concentration{i}_prior": LogNormalPrior(0.0, 0.9) for i in (0, 1)}
    warp = Warp(2, [0, 1], bounds=torch.tensor([[0.0, 0.0], [1.0, 1.0]]), **priors)
    model = trained(cls, X, squeezed(X), input_transform=warp)
    # The first concentration is the exponent, 0.3 for the one input and 1 for the other.
    assert warp.concentration1.tolist() == pytest.approx([0.3, 1], abs=0.2)
    assert (model.posterior(T).mean - squeezed(T)).square().mean().sqrt() < 0.05
