"""What the fit learns, and the parts that users can swap."""

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo._lbfgs import _scipy_blas, lbfgs
from botorch_mambo.models._fitting.held_out import HeldOut
from botorch_mambo.models._fitting.likelihood import Likelihood
from botorch_mambo.models._fitting.weights import SubmodelScores, bayes, stacking
from botorch_mambo.test_functions import Branin
from tests.helpers import fitted, hill, hill_data, moments, points


def relative_error(model, function, d):
    T = points(500, d, seed=9)
    truth = function(T).reshape(-1, 1)
    return float((model.posterior(T).mean - truth).square().mean().sqrt() / truth.std())


def test_fit_and_fit_gpytorch_mll_are_the_same():
    model = AggregatedEmbeddedGP(*hill_data(), seed=0)
    before = relative_error(model, hill, 4)
    assert not fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).training
    assert_close(moments(model, points(3, 4)), moments(fitted(), points(3, 4)))
    assert relative_error(model, hill, 4) < min(0.05, before / 2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_importance_finds_the_active_inputs(seed):
    problem, X = Branin(60, seed=seed), points(120, 60, seed=seed)
    model = AggregatedEmbeddedGP(X, problem(X)[:, None], seed=seed).fit()
    importance, disagreement = model.feature_importance()
    assert importance.sum() == pytest.approx(1)
    assert importance[problem.active].sum() > 0.9 and importance[problem.active].min() > 0.1
    assert 0 <= disagreement.min() <= disagreement.max() < 0.3


def test_submodels_on_different_inputs_disagree():
    axes = [lambda X, y, generator, i=i: torch.eye(4)[:, [i]] for i in range(2)]
    importance, disagreement = fitted(embedding=axes, weighting="uniform").feature_importance()
    expected = torch.tensor([0.5, 0.5, 0, 0]).double()
    assert_close((importance, disagreement), (expected, expected))


@pytest.mark.slow
def test_low_rank_member_finds_a_rotated_plane():
    problem, X = Branin(20, rotate=True), points(300, 20)
    model = AggregatedEmbeddedGP(X, problem(X)[:, None], seed=0).fit()
    assert model.weights.argmax() == 4
    assert relative_error(model, problem.evaluate_true, 20) < 0.15


def test_additive_member_learns_many_inputs_from_few_rows():
    def waves(X):
        return torch.sin(5 * X + torch.arange(20)).sum(-1, keepdim=True)

    X = points(200, 20)
    assert relative_error(AggregatedEmbeddedGP(X, waves(X), seed=0).fit(), waves, 20) < 0.2


@pytest.mark.slow
def test_error_keeps_falling_beyond_the_submodel_size_and_intervals_hold():
    errors = []
    for n in (100, 3000):
        model = AggregatedEmbeddedGP(*hill_data(n, noise=0.2), seed=0, max_rows=100).fit()
        errors.append(relative_error(model, hill, 4))
    assert errors[1] < errors[0] / 2.5
    T = points(500, 4, seed=9)
    posterior = model.posterior(T)
    z = (posterior.mean - hill(T)) / posterior.variance.sqrt()
    assert 0.4 < z.square().mean().sqrt() < 1.6


@pytest.mark.parametrize(
    ("n", "function"),
    [(15, lambda X: X.sum(1, keepdim=True)), (40, lambda X: X.square().sum(1, keepdim=True))],
)
def test_without_noise_the_variance_is_smooth_and_the_mean_pays_nothing(n, function):
    X, T, way = points(n, 3), points(10, 3, seed=2).requires_grad_(), points(10, 3, seed=3)
    model = AggregatedEmbeddedGP(X, function(X), seed=0).fit()

    def roughness(model):
        here, ahead, behind = (
            model.posterior(x[:, None]).variance.log().flatten()
            for x in (T, T + 1e-6 * way, T - 1e-6 * way)
        )
        slope = (torch.autograd.grad(here.sum(), T)[0] * way).sum(1)
        return ((ahead - behind) / 2e-6 - slope).norm() / slope.norm()

    rough = AggregatedEmbeddedGP(X, function(X))
    rough.load_state_dict({k: v for k, v in model.state_dict().items() if "least_noise" not in k})
    assert roughness(model) < 5e-3 < roughness(rough)
    assert_close(model.posterior(T).mean, rough.posterior(T).mean, atol=1e-12, rtol=0)
    best = int(model.weights.argmax())
    own = model.outcome_transform.untransform_posterior(model.submodels[best].posterior(T))
    quick = model.submodel_posteriors(T)[best]
    assert_close((own.mean, own.variance), (quick.mean, quick.variance), atol=1e-7, rtol=1e-4)


def test_noise_is_inferred():
    X, Y, _ = hill_data(200, noise=0.2)
    model = AggregatedEmbeddedGP(X, Y, seed=0).fit()
    added = (
        model.posterior(X[:1], observation_noise=True).variance - model.posterior(X[:1]).variance
    )
    assert added.sqrt().item() == pytest.approx(0.2, rel=0.2)


@pytest.mark.parametrize("max_rows", [2000, 40])
@pytest.mark.slow
def test_warm_start_takes_far_fewer_factorisations(max_rows, monkeypatch):
    X, Y, Yvar = hill_data(70, 20)
    earlier = AggregatedEmbeddedGP(X[:65], Y[:65], Yvar[:65], seed=0, max_rows=max_rows).fit()
    calls, evaluate = [], Likelihood.__call__
    monkeypatch.setattr(Likelihood, "__call__", lambda *given: calls.append(1) or evaluate(*given))
    counts = []
    for start in (None, earlier):
        model = AggregatedEmbeddedGP(X, Y, Yvar, seed=0, max_rows=max_rows).fit(warm_start=start)
        counts.append(len(calls) - sum(counts))
        assert relative_error(model, hill, 20) < 0.1
    assert counts[1] < 0.75 * counts[0]


@pytest.mark.slow
def test_partitions():
    rows = [sub.rows for sub in fitted(preset="paper").submodels]
    assert len(rows) > 1 and torch.cat(rows).sort().values.tolist() == list(range(40))
    assert max(len(sub.rows) for sub in fitted(200, preset="paper", max_rows=16).submodels) <= 16
    Y = hill_data(200)[1]
    subsets = [set(sub.rows.tolist()) for sub in fitted(200, max_rows=32).submodels]
    assert subsets[0] != subsets[1]
    assert all(len(s) == 32 and {int(Y.argmax()), int(Y.argmin()), 199} <= s for s in subsets)


def test_fixed_embeddings_have_their_structure():
    def matrix(name, X):
        model = AggregatedEmbeddedGP(X, hill(X), embedding=name, embedding_dim=3, seed=0)
        return model._learned[0].hyperparameters[0].embedding.fixed

    assert ((matrix("count_sketch", points(30, 9)) != 0).sum(1) == 1).all()
    assert matrix("gaussian", points(30, 9)).count_nonzero() == 27
    X = points(30, 9)
    U = (X - X.amin(0)) / (X.amax(0) - X.amin(0))
    leading = torch.linalg.eigh(U.T.cov()).eigenvectors[:, -3:].flip(1)
    assert_close((matrix("pca", X) * leading).sum(0).abs(), torch.ones(3).double())


def test_own_partition_and_weighting():
    model = fitted(
        num_submodels=2,
        partition=lambda y, m, most, generator: [torch.arange(10), torch.arange(10, 40)],
        weighting=lambda scores: scores.rows,
    )
    assert model.weights.tolist() == [0.25, 0.75]
    assert model.submodels[0].rows.tolist() == list(range(10))


def scores_of(dims, held_out=None, folds=()):
    ones = torch.ones(2).double()
    return SubmodelScores(
        0 * ones, ones, ones * torch.tensor(dims), ones, ones, held_out, lambda: folds
    )


def test_bayes_picks_eta_by_held_out_regret():
    values = torch.tensor([0.0, 1.0]).double()
    # The wide submodel ranks the fold rightly, but needs more than 90% of the weight to prevail.
    predictions = torch.tensor([[9.0, 0.0], [0.0, 1.0]]).double()
    weights = bayes(scores_of([1, 2], folds=[(values, predictions)]))
    assert weights.tolist() == pytest.approx([1 / 17, 16 / 17])


def test_stacking_and_calibration_recover_known_answers():
    residual = torch.randn(2000, 2).double() * torch.tensor([1.0, 2.0])
    ones = torch.ones(2000).double()
    held = HeldOut(residual, torch.full_like(residual, 0.25), 0 * ones, ones)
    weights = stacking(scores_of([1, 1], held))
    assert weights.tolist() == pytest.approx([0.8, 0.2], abs=0.04)
    assert float(held.calibration(weights, 0, 0)) == pytest.approx(0.8 / (0.68 * 0.25), rel=0.15)


@pytest.mark.parametrize("unseen", [0.0, 3e-6])
def test_where_noise_hides_the_errors_the_calibration_adds_the_unseen_variance(unseen):
    residual, ones = torch.tensor([[1.0], [-1.0]] * 50).double(), torch.ones(100).double()
    held = HeldOut(residual, torch.full_like(residual, 1e-6), ones, ones)
    assert float(held.calibration(ones[:1], 0, unseen)) == pytest.approx(1 + unseen / 1e-6, rel=0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_stacking_on_one_row_cancels_opposite_errors(dtype):
    for ratio in torch.linspace(1, 9, 30).tolist():
        residual, one = torch.tensor([[1.0, -ratio]], dtype=dtype), torch.ones(1, dtype=dtype)
        weights = stacking(scores_of([1, 1], HeldOut(residual, 0 * residual, one, 20 * one)))
        assert weights[0] / weights[1] == pytest.approx(ratio, rel=0.02)


class LargestTensor(TorchFunctionMode):
    size = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if torch.is_tensor(result):
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.slow
def test_many_variances_need_no_square_matrix(outputs):
    X, Y, _ = hill_data()
    model, T = AggregatedEmbeddedGP(X, Y.repeat(1, outputs)).fit(), points(10_000, 4)
    with LargestTensor() as largest:
        variance = model.posterior(T, observation_noise=True).variance
    assert largest.size < 2_000_000
    assert_close(variance[-5:], model.posterior(T[-5:], observation_noise=True).variance)


def test_lazy_and_chunked_covariances_match_the_plain_ones():
    model, T = fitted(), points(2, 300, 4)
    assert_close(moments(model, T)[1][:, :9, :9], moments(model, T[:, :9])[1])
    T = points(3000, 4, 4)
    assert_close([each[-2:] for each in moments(model, T)], list(moments(model, T[-2:])))


def test_scipy_runs_on_one_thread_and_gets_its_threads_back():
    def threads():
        return {pool["num_threads"] for pool in _scipy_blas().info()}

    seen = []
    with _scipy_blas().limit(limits=2):
        found = lbfgs(lambda x: seen.append(threads()) or (x @ x, 2 * x), np.array([3.0]), 1, 5)
        assert (found, seen[0], threads()) == (1, {1}, {2})


def test_summary():
    text = str(fitted())
    assert "fitted): 40 rows, 4 inputs, 5 submodels" in text and "additive" in text
    assert len(text.splitlines()) == 7
