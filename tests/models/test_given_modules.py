"""GPyTorch kernels, means and likelihoods given to the model, or changed in it by hand."""

import copy
import math
import pickle

import pytest
import torch
from botorch.exceptions import (
    BotorchError,
    InputDataWarning,
    ModelFittingError,
    OptimizationWarning,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import Warp
from botorch.optim.utils import sample_all_priors
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, Mean, ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.models._botorch import trainer
from tests.helpers import hill, hill_data, moments, points

X, Y, YVAR = hill_data(24, 3)
T = points(4, 3)
TWO = torch.cat([Y, torch.sin(6 * X[:, 2:])], 1)


def model_of(*data, **options):
    return AggregatedEmbeddedGP(*(data or (X, Y)), **({"seed": 0, "num_submodels": 2} | options))


def added_noise(model):
    noisy, plain = (model.posterior(T[:1], observation_noise=flag) for flag in (True, False))
    return (noisy.variance - plain.variance).item()


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.slow
def test_a_periodic_kernel_earns_the_weight_and_extrapolates(noise):
    inputs, beyond = points(40, 1), 1.5 + points(50, 1)
    values = torch.sin(8 * math.pi * inputs) + noise * torch.randn_like(inputs)
    kernel = ScaleKernel(PeriodicKernel())
    kernel.base_kernel.period_length = 0.24
    model = AggregatedEmbeddedGP(inputs, values, covar_module=kernel, seed=0).fit()
    assert model.covar_module is kernel and model.weights[0] > 0.95
    assert kernel.base_kernel.period_length.item() == pytest.approx(0.25, abs=0.003)
    assert_close(model.posterior(beyond).mean, torch.sin(8 * math.pi * beyond), atol=0.2, rtol=0)


def test_a_wrong_kernel_earns_little():
    model = model_of(covar_module=LinearKernel()).fit()
    assert model.weights[0] < 0.1
    assert_close(model.posterior(T).mean, hill(T), atol=0.1, rtol=0)


@pytest.mark.slow
def test_a_kernel_that_overfits_is_scored_on_rows_it_never_saw():
    inputs, values, others = points(30, 30), torch.randn(30, 1).double(), points(200, 30, seed=5)
    model = model_of(inputs, values, covar_module=ScaleKernel(RBFKernel(ard_num_dims=30))).fit()
    posterior = model.posterior(others, observation_noise=True)
    z = (torch.randn(200, 1) - posterior.mean) / posterior.variance.sqrt()
    assert z.std() < 1.6


def test_the_kernel_is_fitted_as_gpytorch_fits_it():
    def modules():
        kernel = MaternKernel(
            ard_num_dims=3,
            lengthscale_prior=LogNormalPrior(0.0, 1.0),
            lengthscale_constraint=Interval(0.05, 2.0),
        )
        return {"covar_module": kernel, "likelihood": GaussianLikelihood()}

    ours, stock = model_of(**modules()), SingleTaskGP(X, Y, **modules())
    for model in (ours, stock):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_close(ours.covar_module.lengthscale, stock.covar_module.lengthscale, rtol=0.01, atol=0)
    assert ours.covar_module.lengthscale[0, 2].item() == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("assigned", [False, True])
def test_before_a_fit_a_model_given_everything_is_single_task_gp(assigned):
    def kernel():
        return ScaleKernel(MaternKernel(active_dims=[0, 1])) + LinearKernel()

    ours = model_of(X, Y, YVAR, mean_module=ZeroMean(), covar_module=None if assigned else kernel())
    stock = SingleTaskGP(X, Y, YVAR, mean_module=ZeroMean(), covar_module=kernel())
    if assigned:
        ours.posterior(T)
        ours.covar_module = kernel()
    for lengthscale in (0.3, 1.0):
        for model in (ours, stock.train()):
            model.covar_module.kernels[0].base_kernel.lengthscale = lengthscale
        assert_close(moments(ours, T), moments(stock, T))


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"max_rows": 12}])
@pytest.mark.slow
def test_the_kernels_submodel_is_one_term_of_the_sum(options):
    given = {"covar_module": RBFKernel(active_dims=[0, 1]), "mean_module": LinearMean(3)}
    model = model_of(X, Y, YVAR, None, weighting="uniform", **given, **options).fit()
    model = model.condition_on_observations(T, hill(T))
    first, where = model.submodels[0], points(2, 3, 3, seed=4)
    assert isinstance(first, ExactGP) and len(model.submodels) == 3
    assert_close(first.covar_module.base_kernel.lengthscale, model.covar_module.lengthscale)
    means, covariances = zip(*(moments(each, where) for each in model.submodels), strict=True)
    assert_close(moments(model, where), (sum(means) / 3, sum(covariances) / 9), atol=1e-7, rtol=0)


@pytest.mark.slow
def test_a_model_with_a_kernel_does_all_that_others_do():
    model = model_of(covar_module=ScaleKernel(MaternKernel(ard_num_dims=3)), weighting="uniform")
    expected = moments(model.fit(), T)
    assert torch.autograd.gradcheck(lambda x: moments(model, x), T[:2].clone().requires_grad_())
    paths = draw_matheron_paths(model, torch.Size([400]))(T)
    assert ((paths.mean(0) - expected[0][:, 0]).abs() < 0.3 * expected[1].diagonal().sqrt()).all()
    sampler, new = SobolQMCNormalSampler(torch.Size([3]), seed=0), points(2, 1, 3, seed=6)
    drawn = sampler(model.posterior(new, observation_noise=True))
    single = moments(model.condition_on_observations(new[1], drawn[2, 1]), T)
    assert_close([each[2, 1] for each in moments(model.fantasize(new, sampler), T)], list(single))
    assert model.feature_importance().importance[2] < 0.02
    assert_close(moments(copy.deepcopy(model), T), expected)
    assert_close(model.float().posterior(T.float()).mean, expected[0].float(), atol=0.05, rtol=0)


@pytest.mark.parametrize("earlier_kernel", [None, RBFKernel()])
@pytest.mark.slow
def test_warm_start_with_a_kernel(earlier_kernel):
    earlier = model_of(X[:20], Y[:20], covar_module=earlier_kernel).fit()
    model = model_of(covar_module=RBFKernel(ard_num_dims=3)).fit(warm_start=earlier)
    assert len(model.weights) == 3
    assert_close(model.posterior(T).mean, hill(T), atol=0.15, rtol=0)


def test_a_kernel_is_trained_on_a_limited_number_of_rows(monkeypatch):
    sizes = []
    monkeypatch.setattr(trainer, "_MOST_ROWS", 10)
    monkeypatch.setattr(
        trainer, "fit_gpytorch_mll", lambda mll, **_: sizes.append(len(mll.model.train_targets))
    )
    model_of(covar_module=RBFKernel()).fit()
    assert set(sizes) == {10}


def test_a_warm_start_leaves_the_values_of_given_modules():
    earlier, mean = model_of(mean_module=ConstantMean()), ConstantMean().requires_grad_(False)
    earlier.mean_module.constant = 3.0
    assert model_of(mean_module=mean).fit(warm_start=earlier).mean_module.constant == 0


def test_a_mean_and_a_likelihood_can_be_assigned():
    def modules():
        mean = ConstantMean()
        mean.constant = 3.0
        return {"mean_module": mean, "likelihood": FixedNoiseGaussianLikelihood(X[:, 0].clone())}

    model = model_of()
    model.posterior(T)
    assert not hasattr(model, "mean_module")
    for name, module in modules().items():
        setattr(model, name, module)
    assert_close(moments(model.fit(), T), moments(model_of(**modules()).fit(), T))


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.slow
def test_outputs_share_modules_or_have_their_own(batch):
    batch = torch.Size(batch)
    model = model_of(
        X,
        TWO,
        covar_module=ScaleKernel(RBFKernel(ard_num_dims=3, batch_shape=batch)),
        mean_module=ConstantMean(batch_shape=batch),
        likelihood=GaussianLikelihood(batch_shape=batch),
        weighting=lambda scores: torch.tensor([1.0, 0, 0]),
    ).fit()
    joint, lengthscale = model.posterior(T), model.covar_module.base_kernel.lengthscale
    assert_close(joint.mean, torch.cat([hill(T), torch.sin(6 * T[:, 2:])], 1), atol=0.6, rtol=0)
    for i in range(2):
        alone = model.subset_output([i])
        own = lengthscale[i] if batch else lengthscale
        assert_close(alone.covar_module.base_kernel.lengthscale, own)
        assert_close(alone.submodels[0].covar_module.base_kernel.base_kernel.lengthscale, own)
        assert_close(alone.posterior(T).mean, joint.mean[:, [i]])


@pytest.mark.slow
def test_a_warp_is_learned_from_targets_on_any_scale():
    plain, raw = Warp(3, [0]), Warp(3, [0])
    for values, warp in ((Y, plain), (1e4 * Y + 1e6, raw)):
        model_of(X, values, None, None, warp).fit()
    assert_close(raw.concentration0, plain.concentration0, rtol=0.01, atol=0)
    assert abs(raw.concentration0.item() - 1) > 0.05


def test_training_can_be_retried_from_the_priors(monkeypatch):
    def retry(mll, **options):
        sample_all_priors(mll.model)
        return fit_gpytorch_mll(mll, **options)

    monkeypatch.setattr(trainer, "fit_gpytorch_mll", retry)
    model = model_of(X, TWO, covar_module=RBFKernel()).fit()
    assert_close(model.posterior(T).mean[:, :1], hill(T), atol=0.15, rtol=0)


def test_a_failed_training_warns_and_the_fit_goes_on(monkeypatch):
    def fail(mll, **options):
        raise ModelFittingError("no optimum")

    monkeypatch.setattr(trainer, "fit_gpytorch_mll", fail)
    with pytest.warns(OptimizationWarning, match="no optimum"):
        model = model_of(covar_module=RBFKernel()).fit()
    assert_close(model.posterior(T).mean, hill(T), atol=0.15, rtol=0)


class Plane(Mean):
    def forward(self, x):
        return 100 + 5 * x[..., 2]


def test_a_fixed_mean_is_where_predictions_return_to():
    model, far = (
        model_of(X, Y + Plane()(X)[:, None], None, None, mean_module=Plane()).fit(),
        T + 1e3,
    )
    assert_close(model.posterior(far).mean[:, 0], Plane()(far))
    assert_close(model.posterior(T).mean, hill(T) + Plane()(T)[:, None], atol=0.1, rtol=0)


@pytest.mark.slow
def test_a_linear_mean_is_learned_and_extrapolates():
    slope, mean = torch.tensor([[3.0], [-2.0], [0.0]]).double(), LinearMean(3)
    model = model_of(X, X @ slope + Y - hill(X), None, None, mean_module=mean).fit()
    assert model.mean_module is mean
    assert_close(mean.weights.detach(), slope, atol=0.06, rtol=0)
    assert_close(model.posterior(T + 3).mean, (T + 3) @ slope, atol=0.3, rtol=0)


@pytest.mark.parametrize("fitted_first", [False, True])
def test_a_harmless_floor_changes_nothing(fitted_first):
    plain, floored = model_of().fit(), model_of()
    if fitted_first:
        floored.fit()
    floored.likelihood.noise_covar.register_constraint("raw_noise", GreaterThan(1e-7))
    if not fitted_first:
        floored.fit()
    assert added_noise(floored) == pytest.approx(added_noise(plain), rel=0.02)
    assert_close(floored.posterior(T).mean, plain.posterior(T).mean, atol=1e-3, rtol=0)


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
@pytest.mark.parametrize(("low", "high"), [(0.3, 0.5), (1e-7, 1e-6)])
def test_a_noise_constraint_binds_every_submodel(low, high, preset):
    likelihood = GaussianLikelihood(noise_constraint=Interval(low, high))
    model = model_of(X, Y, None, None, likelihood=likelihood, preset=preset).fit()
    assert model.likelihood is likelihood and low < added_noise(model) < high
    (learned,) = model._learned
    for each in learned.hyperparameters:
        assert low < each.nugget * learned.scaling.y_std**2 < high


def test_a_noise_prior_draws_the_noise_to_it():
    on_noise, on_root = (
        GaussianLikelihood(LogNormalPrior(math.log(0.2), 0.02)),
        GaussianLikelihood(),
    )
    on_root.register_prior("root", NormalPrior(0.2**0.5, 0.005), lambda own: own.noise.sqrt())
    for likelihood in (on_noise, on_root):
        model = model_of(likelihood=likelihood).fit()
        assert model.likelihood.noise.item() == pytest.approx(0.2, rel=0.05)


def test_a_noise_set_by_hand_is_used_and_a_frozen_one_survives_a_fit():
    options = {"preset": "paper", "weighting": "uniform", "outcome_transform": None}
    model = model_of(**options).fit()
    model.likelihood.noise = 0.25
    restored = model_of(**options)
    restored.load_state_dict(model.state_dict())
    frozen = pickle.loads(pickle.dumps(model))
    frozen.likelihood.raw_noise.requires_grad_(False)
    for each in (model, restored, frozen.fit()):
        assert added_noise(each) == pytest.approx(0.25)
        for submodel in each.submodels:
            assert_close(submodel.likelihood.noise, torch.full_like(submodel.train_targets, 0.25))
    assert added_noise(model.fit()) != pytest.approx(0.25)


def test_a_fixed_noise_likelihood_is_known_noise():
    Yvar = 0.01 + 0.1 * points(24, 1)
    expected = model_of(X, Y, Yvar).fit()
    noise = Yvar[:, 0] / Y.var()
    given = model_of(likelihood=FixedNoiseGaussianLikelihood(noise))
    by_hand = model_of(X, Y, YVAR)
    by_hand.likelihood.noise = noise
    for model in (given, by_hand):
        assert_close(moments(model.fit(), T), moments(expected, T), atol=1e-5, rtol=0)
        grown = model.condition_on_observations(T, hill(T)).fit()
        assert_close(grown.likelihood.noise, torch.cat([noise, noise.mean().expand(4)]))


def test_a_likelihood_overrules_train_yvar_with_a_warning():
    with pytest.warns(InputDataWarning, match="train_Yvar"):
        model = model_of(X, Y, YVAR, None, likelihood=GaussianLikelihood())
    assert added_noise(model) == pytest.approx(math.log(2), rel=1e-3)


@pytest.mark.parametrize(
    "arguments",
    [
        {"covar_module": "rbf"},
        {"covar_module": RBFKernel},
        {"covar_module": ZeroMean()},
        {"covar_module": RBFKernel(ard_num_dims=5)},
        {"covar_module": RBFKernel(batch_shape=torch.Size([4]))},
        {"mean_module": LinearMean(5)},
        {"mean_module": ZeroMean(), "mean": "linear"},
        {"likelihood": FixedNoiseGaussianLikelihood(torch.ones(7))},
        {"likelihood": GaussianLikelihood(batch_shape=torch.Size([4]))},
    ],
)
def test_an_unsuitable_module_is_named(arguments):
    with pytest.raises((TypeError, ValueError, BotorchError), match=next(iter(arguments))):
        model_of(**arguments)
