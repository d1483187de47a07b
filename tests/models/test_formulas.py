"""The model against dense, independent versions of its formulas."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from gpytorch.models import ExactGP
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP, BasisMean
from botorch_mambo.models._embeddings import EMBEDDINGS
from botorch_mambo.models._fitting.cold import ColdFit
from botorch_mambo.models._fitting.noise_rule import NoiseRule
from botorch_mambo.models._fitting.optimiser import Loss
from botorch_mambo.models._fitting.task import Task
from botorch_mambo.models._submodels.kernels import KERNELS
from botorch_mambo.models._submodels.submodel import Submodel
from tests.helpers import fitted, hill_data, moments, points


def dense_correlation(kernel, A, B):
    r = cdist(A, B)
    if kernel == "rbf":
        return np.exp(-(r**2) / 2)
    return (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)


def plane(X):
    return torch.cat([torch.ones_like(X[..., :1]), X[..., :2]], -1)


@pytest.mark.parametrize("kernel", KERNELS)
def test_posterior_is_the_papers_stochastic_gp(kernel):
    X, Y, _ = hill_data(50, 6)
    Yvar, T = 0.001 + 0.01 * points(50, 1), points(7, 6, seed=2)
    b, omega = np.array([0.3, -1.0, 0.5]), np.array([[2, 0.3, 0], [0.3, 1, 0.1], [0, 0.1, 0.5]])
    mean = BasisMean(plane, torch.tensor(b), torch.tensor(omega))
    model = AggregatedEmbeddedGP(
        X, Y, Yvar, None, preset="paper", seed=1, kernel=kernel, mean=mean, weighting="uniform"
    ).fit()
    shift, scale = float(Y.mean()), float(Y.std(correction=0))
    total_mean, total_covariance = 0, 0
    for weight, sub in zip(model.weights.tolist(), model.submodels, strict=True):
        Z, Zt = (sub.input_transform(A)[:, : sub.dim].numpy() for A in (X[sub.rows], T))
        variance = float(sub.covar_module.outputscale) / scale**2
        L, Lt = plane(X[sub.rows]).numpy().T, plane(T).numpy().T
        y = (Y[sub.rows, 0].numpy() - shift) / scale
        noise = np.diag(Yvar[sub.rows, 0].numpy()) / scale**2
        inverse = np.linalg.inv(variance * dense_correlation(kernel, Z, Z) + noise)
        cross = variance * dense_correlation(kernel, Z, Zt)
        middle = np.linalg.inv(np.linalg.inv(omega) + L @ inverse @ L.T)
        beta = middle @ (np.linalg.solve(omega, b) + L @ inverse @ y)
        u = Lt - L @ inverse @ cross
        m = Lt.T @ beta + cross.T @ inverse @ (y - L.T @ beta)
        C = (
            variance * dense_correlation(kernel, Zt, Zt)
            - cross.T @ inverse @ cross
            + u.T @ middle @ u
        )
        total_mean += weight * (shift + scale * m)
        total_covariance += weight**2 * scale**2 * C
    mean, covariance = moments(model, T)
    assert len(model.weights) > 1
    np.testing.assert_allclose(mean[:, 0], total_mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(covariance, total_covariance, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"preset": "paper"},
        {"max_rows": 24},
        {"embedding": EMBEDDINGS, "weighting": "uniform", "mean": "linear"},
    ],
)
@pytest.mark.parametrize("conditioned", [False, True])
def test_aggregate_is_the_weighted_sum_of_real_exact_gps(options, conditioned):
    model, T = fitted(outcome_transform=None, **options), points(2, 3, 5, 4)
    if conditioned:
        model = model.condition_on_observations(points(2, 4, seed=5), points(2, 1) - 1)
    mean, covariance = 0, 0
    parts = zip(model.weights, model.submodels, model.submodel_posteriors(T), strict=True)
    for weight, submodel, quick in parts:
        assert isinstance(submodel, ExactGP)
        own_mean, own_covariance = moments(submodel, T)
        assert_close(quick.mean, own_mean, atol=1e-7, rtol=0)
        assert_close(quick.distribution.covariance_matrix, own_covariance, atol=1e-7, rtol=0)
        mean, covariance = mean + weight * own_mean, covariance + weight**2 * own_covariance
    assert_close(moments(model, T), (mean, covariance), atol=1e-7, rtol=0)


def test_posterior_gradients_match_finite_differences():
    model = fitted(weighting="uniform")
    assert torch.autograd.gradcheck(lambda X: moments(model, X), points(2, 2, 4).requires_grad_())
    on_data = model.train_inputs[0][:2].clone().requires_grad_()
    assert torch.autograd.grad(model.posterior(on_data).variance.sum(), on_data)[0].isfinite().all()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("embedding", ["sparse", "dense", "additive", "low_rank", "gaussian"])
@pytest.mark.parametrize("scatter", [math.inf, 0.01])
def test_the_fitted_loss_is_the_likelihood_and_has_the_right_gradient(embedding, kernel, scatter):
    X, Y, Yvar = hill_data(24)
    model = AggregatedEmbeddedGP(X, Y, embedding=embedding, kernel=kernel, mean="linear")
    rule = NoiseRule(penalty=lambda noise: 3 * noise.sqrt())
    task = Task(model._options, X, Y[:, 0], Yvar[:, 0], 0, rule)
    task.scatter = scatter
    blocks = replace(task.data, count=1 + torch.arange(24.0).double() % 3 * (scatter < 1))
    blocks = blocks[task.all_rows.view(2, 12)]
    start = replace(ColdFit(task).start(0, task.all_rows), scatter=scatter)
    loss = Loss(task, start, blocks)
    gradient = loss(loss.start)[1]
    expected = 0
    for block in (blocks[0], blocks[1]):
        Z, basis = start.embedding(block.U).numpy(), block.basis.numpy()
        K = float(start.variance) * dense_correlation(kernel, Z, Z) + basis @ basis.T
        expected += multivariate_normal(cov=K + np.diag(start.noise_of(block))).logpdf(block.y)
    assert loss.best[2] == pytest.approx(expected, abs=1e-4)  # Dropped inputs keep a trace.
    steps = 1e-6 * np.eye(len(gradient))
    slopes = [(loss(loss.start + step)[0] - loss(loss.start - step)[0]) / 2e-6 for step in steps]
    assert gradient == pytest.approx(slopes, rel=1e-4, abs=1e-5)


def test_the_covariance_of_many_points_is_that_of_a_few():
    model, T = fitted(weighting="uniform"), points(300, 4)
    chosen = torch.arange(0, 300, 7)
    assert_close(moments(model, T)[1][chosen][:, chosen], moments(model, T[chosen])[1])


def test_leave_one_out_matches_leaving_one_out():
    aggregate = fitted()._aggregates()[0]
    submodel, data, rows = aggregate.submodel(2), aggregate.data, torch.tensor([3, 17])
    for row, residual, variance in zip(rows, *submodel.leave_one_out(data, rows), strict=True):
        without = Submodel(submodel.hyperparameters, data, submodel.rows[submodel.rows != row])
        at = without.whiten(without.embed(data[row[None]]))
        assert_close((residual, variance), (data.y[row] - at.mean[0], without.variance(at)[0]))


def paper_scores(model, Y):
    """Log likelihood on standardised Y, rows and dimensions, from the ExactGPs."""
    for sub in model.submodels:
        prior, n = sub.forward(*sub.train_inputs), len(sub.rows)
        K = prior.covariance_matrix + torch.diag(sub.likelihood.noise)
        fit = multivariate_normal(prior.mean, K).logpdf(sub.train_targets)
        yield fit + n * np.log(float(Y.std(correction=0))), n, sub.dim


@pytest.mark.parametrize("weighting", ["likelihood", "bic", "bayes"])
def test_weights_follow_their_formulas(weighting):
    model = fitted(30, 12, outcome_transform=None, preset="paper", weighting=weighting)
    fit, rows, dims = np.array(list(paper_scores(model, hill_data(30, 12)[1]))).T
    if weighting != "likelihood":
        fit -= (dims + 1) / 2 * np.log(rows)
    options = [fit]
    if weighting == "bayes":
        options = [fit + np.log((rows / 30) ** 2 * (dims / 12) ** eta) for eta in (0, 0.5, 1, 2, 4)]
    found = model.weights.log()
    assert any(torch.allclose(torch.tensor(o).log_softmax(0), found, atol=1e-6) for o in options)
