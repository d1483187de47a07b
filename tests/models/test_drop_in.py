"""Conditioning, noise, transforms, outputs and batches mean what they do in SingleTaskGP."""

import pytest
import torch
from botorch.acquisition.analytic import LogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.models.transforms.input import InputPerturbation, Log10
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import RQKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood as Fixed
from gpytorch.likelihoods import StudentTLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from tests.helpers import fitted, hill, hill_data, moments, points

X, Y, YVAR = hill_data()
T = points(3, 4)
TWO = torch.cat([Y, 10 * X[:, :1]], 1)


def unfitted():
    return AggregatedEmbeddedGP(X, Y, YVAR)


def with_new_noise(model):
    model.likelihood.noise = 2 * model.likelihood.noise
    return model.posterior(T)


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"max_rows": 16}])
def test_a_near_noiseless_observation_pins_the_posterior(options):
    model, x = fitted(**options), torch.tensor([[1.3, -0.2, 0.5, 0.5]]).double()
    before = moments(model, x)
    y = before[0] + 0.5
    after = model.condition_on_observations(x, y, noise=torch.full_like(y, 1e-9))
    assert_close(after.posterior(x).mean, y, atol=1e-3, rtol=0)
    assert after.posterior(x).variance < 1e-3 * before[1]
    assert_close(moments(model, x), before)
    assert len(after.train_inputs[0]) == len(after.train_targets) == 41


def test_observing_the_mean_moves_nothing():
    model = fitted(weighting="uniform")
    after = model.condition_on_observations(T, model.posterior(T).mean)
    assert_close(after.posterior(X).mean, model.posterior(X).mean)


def test_refit_after_conditioning_uses_the_new_rows():
    after = fitted().condition_on_observations(T, hill(T)).fit()
    assert_close(after._observed.Y, torch.cat([Y, hill(T)]))
    assert_close(after._observed.Yvar, YVAR[:1].expand(43, 1))
    assert len(after.submodels[0].rows) == 43


@pytest.mark.parametrize("targets", [Y, TWO])
@pytest.mark.parametrize("known_noise", [True, False])
@pytest.mark.slow
def test_fantasies_match_conditioning_one_at_a_time(targets, known_noise):
    Yvar = torch.full_like(targets, 1e-3) if known_noise else None
    model = AggregatedEmbeddedGP(X, targets, Yvar, seed=0).fit()
    new, sampler = points(2, 3, 4, seed=4), SobolQMCNormalSampler(torch.Size([5]), seed=0)
    fantasy = model.fantasize(new, sampler)
    stock = SingleTaskGP(X, targets, Yvar).fantasize(new, sampler)
    assert fantasy.batch_shape == stock.batch_shape == (5, 2)
    drawn = sampler(model.posterior(new, observation_noise=True))
    single = model.condition_on_observations(new[1], drawn[3, 1])
    assert_close([each[3, 1] for each in moments(fantasy, T)], list(moments(single, T)))
    assert fantasy.fantasize(T[:1], sampler).posterior(T).mean.shape == (
        5,
        5,
        2,
        3,
        targets.shape[1],
    )


def test_conditioning_through_a_model_list():
    models = [fitted(), AggregatedEmbeddedGP(X, TWO[:, 1:], seed=0).fit()]
    values = torch.cat([hill(T) + 0.1, 10 * T[:, :1]], 1)
    joined = ModelListGP(*models).condition_on_observations([T, T], values)
    alone = [m.condition_on_observations(T, values[:, [i]]) for i, m in enumerate(models)]
    assert_close(joined.posterior(X).mean, torch.cat([m.posterior(X).mean for m in alone], 1))


@pytest.mark.parametrize("targets", [Y, TWO])
@pytest.mark.parametrize("tensor", [False, True])
@pytest.mark.slow
def test_observation_noise_adds_what_it_does_in_single_task_gp(targets, tensor):
    Yvar = 0.01 * points(*targets.shape)
    noise = points(3, targets.shape[1]) if tensor else True
    added = [
        model.posterior(T, observation_noise=noise).variance - model.posterior(T).variance
        for model in (AggregatedEmbeddedGP(X, targets, Yvar).fit(), SingleTaskGP(X, targets, Yvar))
    ]
    assert_close(*added)


def test_outputs_are_independent_models():
    model = AggregatedEmbeddedGP(X, TWO, seed=0).fit()
    joint = model.posterior(T)
    for i in range(2):
        alone = moments(AggregatedEmbeddedGP(X, TWO[:, [i]], seed=0).fit(), T)
        assert_close(joint.mean[:, [i]], alone[0], atol=1e-4, rtol=0)
        own = moments(model.subset_output([i]), T)
        assert_close((joint.mean[:, [i]], joint.variance[:, i]), (own[0], own[1].diagonal()))
        assert_close(moments(model, T, output_indices=[i]), own)
    mix = torch.tensor([2.0, -1.0]).double()
    mixed = model.posterior(T, posterior_transform=ScalarizedPosteriorTransform(mix))
    assert_close(
        (mixed.mean[:, 0], mixed.variance[:, 0]), (joint.mean @ mix, joint.variance @ mix**2)
    )
    assert model.weights.shape == (2, 5)


def test_each_batch_is_its_own_model():
    Xs = points(2, 3, 15, 4)
    batched = AggregatedEmbeddedGP(Xs, hill(Xs), outcome_transform=None, seed=0).fit()
    alone = AggregatedEmbeddedGP(Xs[1, 2], hill(Xs[1, 2]), outcome_transform=None, seed=0).fit()
    assert_close([each[1, 2] for each in moments(batched, T)], list(moments(alone, T)))
    Ts = points(4, 2, 3, 2, 4)
    batched, alone = (m.condition_on_observations(T, hill(T)) for m in (batched, alone))
    assert_close([e[:, 1, 2] for e in moments(batched, Ts)], list(moments(alone, Ts[:, 1, 2])))


@pytest.mark.slow
def test_batch_cross_validation():
    folds = gen_loo_cv_folds(X[:16, :2], Y[:16], YVAR[:16])
    results = batch_cross_validation(AggregatedEmbeddedGP, ExactMarginalLogLikelihood, folds)
    error = (results.posterior.mean - results.observed_Y).abs()
    assert error.shape == (16, 1, 1) and 1e-3 < error.median() < 0.1


@pytest.mark.parametrize("targets", [Y, TWO])
@pytest.mark.parametrize("known_noise", [True, False])
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.slow
def test_exposed_shapes_are_single_task_gps(targets, known_noise, batch):
    data = [each[:8].expand(*batch, -1, -1) for each in (X, targets, 0 * targets + 0.01)]

    def shapes(model):
        new = model.posterior(T).mean.detach()
        grown = model.condition_on_observations(
            T.expand(*batch, -1, -1), new, **({"noise": 0 * new + 0.1} if known_noise else {})
        )
        return [
            [each.train_inputs[0].shape, each.train_targets.shape, each.likelihood.noise.shape]
            + [each.covar_module.lengthscale.shape, each(T).mean.shape, each.batch_shape]
            + [loo_cv(each, untransform=False).posterior.mean.shape]
            for each in (model, grown)
        ]

    ours, stock = (cls(*data[: 2 + known_noise]) for cls in (AggregatedEmbeddedGP, SingleTaskGP))
    assert shapes(ours) == shapes(stock)


def test_calling_the_model_gives_each_output_at_its_own_points():
    model, each = AggregatedEmbeddedGP(X, TWO, outcome_transform=None).eval(), points(2, 3, 4)
    expected = [moments(model, each[i], output_indices=[i]) for i in range(2)]
    assert_close(model(each).mean, torch.stack([mean[:, 0] for mean, _ in expected]))
    assert_close(model(each).covariance_matrix, torch.stack([matrix for _, matrix in expected]))


def test_with_one_input_a_flat_vector_is_several_points():
    model, line = AggregatedEmbeddedGP(X[:, :1], Y).eval(), points(5)
    assert_close(moments(model, line), moments(model, line[:, None]))
    assert_close(model(line).mean, model(line[:, None]).mean)
    flat, upright = (model.condition_on_observations(x, x) for x in (line, line[:, None]))
    assert_close(moments(flat, line), moments(upright, line))


@pytest.mark.parametrize("targets", [Y, TWO])
@pytest.mark.parametrize("known_noise", [True, False])
def test_loo_cv_matches_a_model_without_each_row(targets, known_noise):
    data = [X[:14], targets[:14], 1e-3 * (1 + points(14, targets.shape[1]))][: 2 + known_noise]
    model = AggregatedEmbeddedGP(*data, seed=0, num_submodels=3, weighting="uniform").fit()
    found = loo_cv(model, observation_noise=False)
    assert_close(found.observed_Y[:, 0], data[1])
    for row in (0, 9):
        rest = [each[torch.arange(14) != row] for each in data]
        fold = AggregatedEmbeddedGP(*rest, num_submodels=3)
        fold.load_state_dict(model.state_dict())
        expected = fold.posterior(X[row, None])
        assert_close(found.posterior.mean[row], expected.mean)
        assert_close(found.posterior.variance[row], expected.variance, rtol=1e-4, atol=1e-8)


@pytest.mark.slow
def test_input_transforms():
    model = AggregatedEmbeddedGP(10**X, Y, YVAR, input_transform=Log10([0, 1, 2, 3]), seed=0).fit()
    assert_close(model.posterior(10**T).mean, fitted().posterior(T).mean, atol=1e-4, rtol=0)
    model = fitted(input_transform=Normalize(4))
    assert_close(model.posterior(T).mean, fitted().posterior(T).mean, atol=1e-4, rtol=0)
    shifts = 0.1 * points(2, 4)
    perturbed = fitted(input_transform=InputPerturbation(shifts)).posterior(T).mean
    assert_close(perturbed, fitted().posterior((T[:, None] + shifts).flatten(0, 1)).mean)


@pytest.mark.slow
def test_outcome_transforms():
    logged = AggregatedEmbeddedGP(X, Y.exp(), outcome_transform=Log(), seed=0).fit()
    plain = (
        AggregatedEmbeddedGP(X, Y.exp().log(), outcome_transform=None, seed=0).fit().posterior(T)
    )
    assert_close(logged.posterior(T).mean, (plain.mean + plain.variance / 2).exp())

    class TheLongWay(Standardize):
        pass

    assert_close(moments(fitted(outcome_transform=TheLongWay(1)), T), moments(fitted(), T))


@pytest.mark.parametrize(
    ("attempt", "alternative"),
    [
        (lambda: unfitted().forward(T), "loo_cv"),
        (lambda: unfitted().set_train_data(X, Y), "warm_start"),
        (lambda: unfitted().train()(T), "model.posterior"),
        (lambda: unfitted().train()(X).variance, "model.posterior"),
        (lambda: setattr(unfitted().covar_module, "lengthscale", 1.0), "covar_module="),
        (lambda: unfitted().covar_module(T).to_dense(), "covar_module="),
        (lambda: AggregatedEmbeddedGP(X, Y, likelihood=StudentTLikelihood()), "GaussianLikelihood"),
        (lambda: AggregatedEmbeddedGP(X, Y, likelihood=Fixed(YVAR[:, 0], True)), "nugget"),
        (
            lambda: draw_matheron_paths(
                AggregatedEmbeddedGP(X, Y, covar_module=RQKernel()), torch.Size([1])
            ),
            "posterior",
        ),
        (lambda: AggregatedEmbeddedGP(X, TWO).submodels, "subset_output"),
        (lambda: AggregatedEmbeddedGP(X, TWO).feature_importance(), "subset_output"),
        (lambda: AggregatedEmbeddedGP(X, TWO).get_fantasy_model(T, T[:, 0]), "condition_on"),
        (lambda: AggregatedEmbeddedGP(X[None], Y[None]).submodels, "one batch"),
        (lambda: AggregatedEmbeddedGP(X[None], Y[None]).feature_importance(), "one batch"),
        (lambda: draw_matheron_paths(AggregatedEmbeddedGP(X[None], Y[None]), [1]), "posterior"),
        (lambda: LogNoisyExpectedImprovement(unfitted(), X), "SingleTaskGP"),
        (lambda: with_new_noise(unfitted().condition_on_observations(T, hill(T))), "before"),
        (lambda: loo_cv(unfitted().condition_on_observations(T, points(2, 3, 1))), "base model"),
        (lambda: unfitted().condition_on_observations(T, points(2, 3, 1)).fit(), "base model"),
    ],
)
def test_what_cannot_work_says_what_can(attempt, alternative):
    with pytest.raises(UnsupportedError, match=alternative):
        attempt()
