"""Noise that depends on the input."""

import pickle
from functools import cache

import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.constraints import Interval
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.models._noise.fit import _unbiased_logs, fit_noise
from tests.helpers import ONE_GP, moments, points

ENDS = torch.tensor([[0.1, 0.5], [0.9, 0.5]], dtype=torch.double)


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.double, generator=torch.Generator().manual_seed(seed))


def wave(X):
    return 3 * (4 * X[..., 1:2]).sin()


def deviation(X):
    return 0.02 * 30 ** X[..., :1]


X = points(40, 2).repeat(4, 1)
Y = wave(X) + deviation(X) * normal(160, 1)


@cache
def learned_from(source):
    Yvar = deviation(X) ** 2 if source == "train_Yvar" else None
    return AggregatedEmbeddedGP(X, Y, Yvar, seed=0, **ONE_GP).fit()


def noise_at(model, T):
    return model.posterior(T, observation_noise=True).variance - model.posterior(T).variance


@pytest.mark.parametrize("source", ["repeats", "train_Yvar"])
def test_intervals_cover_new_values_where_it_is_quiet_and_where_it_is_noisy(source):
    T, found = points(2000, 2, seed=5), []
    T, Yvar = T[T[:, 0].argsort()], deviation(X) ** 2 if source == "train_Yvar" else None
    for seed in range(5):
        values = wave(X) + deviation(X) * normal(160, 1, seed=seed)
        model = AggregatedEmbeddedGP(X, values, Yvar, seed=0, embedding="sparse").fit()
        posterior = model.posterior(T, observation_noise=True)
        errors = wave(T) + deviation(T) * normal(2000, 1, seed=9) - posterior.mean
        found.append((errors.abs() < 1.96 * posterior.variance.sqrt()).double().view(5, -1).mean(1))
    fifths = torch.stack(found).mean(0)
    assert fifths.min() > 0.9 and fifths.max() < 0.98


def test_repeats_weigh_the_rows_as_known_noise_would():
    model, T = learned_from("repeats"), points(200, 2, seed=5)
    constant = GaussianLikelihood(noise_constraint=Interval(1e-6, 1.0))
    unweighted = AggregatedEmbeddedGP(X, Y, likelihood=constant, seed=0, **ONE_GP).fit()
    errors = [(m.posterior(T).mean - wave(T)).square().mean().sqrt() for m in (model, unweighted)]
    assert errors[0] < 0.5 * errors[1]
    assert_close(*noise_at(unweighted, ENDS))
    told = AggregatedEmbeddedGP(X, Y, noise_at(model, X), seed=0, **ONE_GP).fit()
    assert_close(moments(model, T), moments(told, T), atol=1e-4, rtol=0)
    mean_noise = model.likelihood.noise * model.outcome_transform.stdvs**2
    assert mean_noise.item() == pytest.approx(noise_at(model, X).mean().item(), rel=0.05)


@pytest.mark.parametrize(("count", "freedom", "d"), [(10, 1, 1), (50, 1, 6), (25, 4, 30)])
def test_constant_noise_stays_constant(count, freedom, d):
    for seed in range(4):
        variances, where = normal(count, freedom + 1, seed=seed).var(1), points(count, d, seed=seed)
        assert fit_noise(where, variances, torch.full_like(variances, freedom)) is None
        assert fit_noise(where, variances) is None


def test_the_logs_of_sample_variances_are_unbiased():
    variances = 4 * normal(100_000, 3).var(1)
    logs, log_noise = _unbiased_logs(variances, torch.full_like(variances, 2))
    assert logs.mean().exp().item() == pytest.approx(4, rel=0.02)
    assert logs.var().item() == pytest.approx(log_noise[0].item(), rel=0.03)


def test_a_quiet_plateau_is_found_and_chance_ties_are_not():
    where = points(40, 1)
    draws, freedom = normal(40, 8) * (where > 0.5), torch.full((40,), 7)
    quiet, noisy = fit_noise(where, draws.var(1), freedom)(ENDS[:, :1])
    assert quiet < 0.01 and 0.4 < noisy < 2.5
    coins = (normal(40, 2) > 0).double()
    assert fit_noise(where, coins.var(1), freedom // 7) is None


@pytest.mark.parametrize("source", ["repeats", "train_Yvar"])
def test_conditioning_and_fantasies_use_the_noise_at_their_points(source):
    model, sampler = learned_from(source), SobolQMCNormalSampler(torch.Size([2]), seed=0)
    new = ENDS[:, None]
    before, noise = model.posterior(new).variance, noise_at(model, new)
    # The calibration scales the whole covariance, and with it the noise that is conditioned on.
    scaled = noise * model._learned[0].calibration
    expected = before * scaled / (before + scaled)
    for after in (model.fantasize(new, sampler), model.condition_on_observations(new, wave(new))):
        assert_close(after.posterior(new).variance, expected.expand(*after.batch_shape, 1, 1))

    def after_fantasy(x):
        return model.fantasize(x, sampler).posterior(ENDS).mean

    assert torch.autograd.gradcheck(after_fantasy, points(1, 2).requires_grad_(), rtol=1e-2)


def test_each_output_and_batch_has_its_own_noise():
    where = points(30, 2)
    rising, flat = deviation(where) ** 2, torch.full((30, 1), 0.04, dtype=torch.double)
    Yvar = torch.stack([torch.cat([rising, flat], 1), torch.cat([flat, 1e-3 / rising], 1)])
    model = AggregatedEmbeddedGP(where.expand(2, -1, -1), wave(where).expand(2, -1, 2), Yvar)
    at_ends, flat = deviation(ENDS) ** 2, flat[:2]
    expected = torch.stack([torch.cat([at_ends, flat], 1), torch.cat([flat, 1e-3 / at_ends], 1)])
    assert_close(noise_at(model, ENDS), expected, rtol=0.1, atol=0)
    assert_close(noise_at(model, ENDS.expand(3, 1, 2, 2))[2], expected, rtol=0.1, atol=0)


def test_noise_may_depend_on_a_task():
    rows = torch.cat([X[:, 1:], (X[:, :1] > 0.5).double()], 1)
    values = wave(X) + (0.05 + rows[:, 1:]) * normal(160, 1)
    model = AggregatedEmbeddedGP(rows, values, task_feature=1, seed=0, **ONE_GP).fit()
    found = noise_at(model, rows.new_tensor([[0.5, 0], [0.5, 1]])).sqrt()
    assert found.flatten().tolist() == pytest.approx([0.05, 1.05], rel=0.3)


def test_the_learned_noise_is_saved_and_moved():
    model = learned_from("repeats")
    expected = moments(model, ENDS, observation_noise=True)
    same, fewer = AggregatedEmbeddedGP(X, Y), AggregatedEmbeddedGP(X[:9], Y[:9])
    for other in (same, fewer):
        other.load_state_dict(model.state_dict())
    for other in (same, pickle.loads(pickle.dumps(model))):
        assert_close(moments(other, ENDS, observation_noise=True), expected)
    assert_close(noise_at(fewer, ENDS), noise_at(model, ENDS))
    assert_close(
        noise_at(same.float(), ENDS.float()), noise_at(model, ENDS).float(), rtol=0.05, atol=0
    )


def test_a_noise_that_the_user_gives_replaces_the_learned_one():
    state = learned_from("repeats").state_dict()
    known, set_by_hand = AggregatedEmbeddedGP(X, Y, 0 * Y + 0.3), AggregatedEmbeddedGP(X, Y)
    for model in (known, set_by_hand):
        model.load_state_dict(state)
    set_by_hand.likelihood.noise = 0.3 / set_by_hand.outcome_transform.stdvs.item() ** 2
    for model in (known, set_by_hand):
        assert_close(noise_at(model, ENDS), torch.full((2, 1), 0.3, dtype=torch.double))


def test_further_training_keeps_the_learned_noise():
    model = pickle.loads(pickle.dumps(learned_from("repeats"))).train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    (-mll(model(X), model.train_targets)).backward()
    # The fit ended at an optimum of this loss, which it is only with the same noise.
    assert max(each.grad.abs().max() for each in model.parameters()) < 0.01
    torch.optim.SGD(model.parameters(), lr=0.1).step()
    assert_close(noise_at(model, ENDS), noise_at(learned_from("repeats"), ENDS))
