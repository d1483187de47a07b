"""BoTorch's acquisitions and optimisers, unchanged, on the model."""

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.max_value_entropy_search import qLowerBoundMaxValueEntropy
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import LinearMCObjective
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.optim.initializers import sample_points_around_best
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from gpytorch.mlls import SumMarginalLogLikelihood
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from tests.helpers import fitted, hill, hill_data, points

BOUNDS = torch.tensor([[0.0] * 4, [1.0] * 4]).double()
X, Y, YVAR = hill_data()
PENDING = points(2, 4, seed=7)


@pytest.fixture(scope="module")
def model():
    return fitted()


def optimise(function, q=1, **options):
    options = {"num_restarts": 3, "raw_samples": 64, "options": {"maxiter": 40}} | options
    return optimize_acqf(function, BOUNDS, q, **options)[0]


@pytest.mark.filterwarnings("ignore:ExpectedImprovement has known")
@pytest.mark.parametrize(
    ("make", "q"),
    [
        (lambda m: acq.ExpectedImprovement(m, -0.2), 1),
        (lambda m: acq.LogExpectedImprovement(m, Y.max()), 1),
        (lambda m: acq.UpperConfidenceBound(m, 2.0), 1),
        (lambda m: acq.ProbabilityOfImprovement(m, -0.05), 1),
        (acq.PosteriorMean, 1),
        (PathwiseThompsonSampling, 2),
        (lambda m: acq.qLogExpectedImprovement(m, Y.max(), X_pending=PENDING), 2),
        (lambda m: acq.qUpperConfidenceBound(m, 2.0, X_pending=PENDING), 2),
        (lambda m: acq.qLogNoisyExpectedImprovement(m, X, X_pending=PENDING, cache_root=True), 2),
        (lambda m: acq.qMaxValueEntropy(m, points(200, 4), X_pending=PENDING, num_fantasies=4), 1),
        (lambda m: qLowerBoundMaxValueEntropy(m, points(200, 4), X_pending=PENDING), 1),
    ],
)
def test_acquisitions_find_the_top(model, make, q):
    assert hill(optimise(make(model), q)).max() > -0.08


@pytest.mark.slow
def test_knowledge_gradient_is_a_little_above_the_best_mean(model):
    function = acq.qKnowledgeGradient(model, num_fantasies=8)
    top = torch.tensor([0.3, 0.7, 0.5, 0.5]).double()
    best_mean = model.posterior(optimise(acq.PosteriorMean(model))).mean.item()
    candidate, value = optimize_acqf(function, BOUNDS, 1, 2, 16, options={"maxiter": 40})
    assert best_mean - 2e-3 < value < best_mean + 0.05
    # With every fantasy's choice fixed, looking ahead is worth the present mean.
    fixed = function(torch.cat([candidate, top.repeat(8, 1)])[None])
    assert fixed.item() == pytest.approx(model.posterior(top[None]).mean.item(), abs=5e-3)


def test_monte_carlo_values_match_analytic_ones(model):
    T, sampler = points(6, 1, 4), SobolQMCNormalSampler(torch.Size([2048]), seed=0)
    best = model.posterior(T).mean.min() - 0.01
    sampled = acq.qLogExpectedImprovement(model, best, sampler)(T)
    assert_close(sampled, acq.LogExpectedImprovement(model, best)(T), atol=0.01, rtol=0)


def test_cached_root_and_pruning_change_nothing(model):
    T, values = torch.tensor([0.3, 0.7, 0.5, 0.5]) + 0.05 * points(3, 2, 4), []
    for quick in (True, False):
        sampler = SobolQMCNormalSampler(torch.Size([4096]), seed=0)
        function = acq.qLogNoisyExpectedImprovement(
            model, X, sampler, cache_root=quick, prune_baseline=quick
        )
        assert function._cache_root == quick and (len(function.X_baseline) < len(X)) == quick
        values.append(function(T))
    assert_close(*values, atol=0.05, rtol=0)


def test_max_posterior_sampling(model):
    assert hill(MaxPosteriorSampling(model, replacement=False)(points(600, 4), 3)).min() > -0.06


def test_sampling_around_the_best_sees_the_data(model):
    near = sample_points_around_best(acq.PosteriorMean(model), 16, 1e-3, BOUNDS)
    assert hill(near).min() > -0.15


@pytest.mark.parametrize("options", [{"weighting": "uniform"}, {"preset": "paper"}])
@pytest.mark.slow
def test_path_moments_match_the_posterior(options):
    data = hill_data(12, noise=0.1)
    model = AggregatedEmbeddedGP(*data, input_transform=Normalize(4), seed=0, **options).fit()
    T = points(5, 4)
    draws = torch.cat([draw_matheron_paths(model, torch.Size([250]))(T) for _ in range(12)])
    posterior = model.posterior(T)
    sd = posterior.variance[:, 0].sqrt()
    assert ((draws.mean(0) - posterior.mean[:, 0]).abs() < 0.1 * sd).all()
    error = (draws.T.cov() - posterior.distribution.covariance_matrix) / torch.outer(sd, sd)
    assert error.abs().max() < 0.2


def test_paths_of_several_outputs():
    model, T = AggregatedEmbeddedGP(X, torch.cat([Y, 5 - Y], 1), seed=0).fit(), points(3, 4)
    expected = torch.cat([hill(T), 5 - hill(T)], 1)
    assert_close(get_matheron_path_model(model)(T), expected, atol=0.15, rtol=0)
    many = get_matheron_path_model(model, torch.Size([7]))(T)
    assert_close(many, expected.expand(7, 3, 2), atol=0.2, rtol=0)


@pytest.mark.slow
def test_constraints_fixed_features_and_mixed_spaces(model):
    function = acq.PosteriorMean(model)
    at_least = [(torch.tensor([0, 1]), torch.ones(2).double(), 1.4)]
    found = optimise(function, inequality_constraints=at_least)
    assert found[0, :2].tolist() == pytest.approx([0.5, 0.9], abs=0.04)
    assert optimise(function, fixed_features={0: 0.9})[0, :2].tolist() == pytest.approx(
        [0.9, 0.7], abs=0.04
    )
    choices = [{0: value} for value in (0.0, 0.25, 1.0)]
    found, _ = optimize_acqf_mixed(function, BOUNDS, 1, 2, choices, raw_samples=32)
    assert found[0, :2].tolist() == pytest.approx([0.25, 0.7], abs=0.04)


def two_outputs(second, as_list):
    if not as_list:
        return AggregatedEmbeddedGP(X, torch.cat([Y, second], 1), seed=0).fit()
    model = ModelListGP(*(AggregatedEmbeddedGP(X, each, seed=0) for each in (Y, second)))
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    return model


@pytest.mark.parametrize("as_list", [True, False])
@pytest.mark.slow
def test_outcome_constraint(as_list):
    function = acq.qLogNoisyExpectedImprovement(
        two_outputs(0.6 - X[:, :1], as_list),
        X,
        objective=LinearMCObjective(torch.tensor([1.0, 0.0]).double()),
        constraints=[lambda samples: samples[..., 1]],
    )
    assert optimise(function)[0, :2].tolist() == pytest.approx([0.6, 0.7], abs=0.07)


@pytest.mark.parametrize("as_list", [True, False])
@pytest.mark.slow
def test_hypervolume_improvement_lands_on_the_front(as_list):
    model = two_outputs(X[:, :1], as_list)
    sampler = SobolQMCNormalSampler(torch.Size([16]), seed=0)
    function = qLogNoisyExpectedHypervolumeImprovement(
        model, [-2.5, 0.0], X, sampler, prune_baseline=True
    )
    found = optimise(function, 2)
    assert (found[:, 0] > 0.25).all() and ((found[:, 1] - 0.7).abs() < 0.12).all()
