"""The model against dense, independent versions of its formulas."""

import numpy as np
import pytest
import torch
from gpytorch.models import ExactGP
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP, BasisMean
from botorch_mambo.models._embeddings import EMBEDDINGS
from botorch_mambo.models._fitting.likelihood import negative_log_likelihood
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


@pytest.mark.parametrize("kernel", KERNELS)
def test_likelihood_and_its_gradient(kernel):
    Z, noise = 3 * points(2, 9, 3), 0.1 + points(2, 9)
    y, basis, variance = points(2, 9, seed=3), points(2, 9, 2), torch.tensor(1.7).double()
    leaves = [tensor.requires_grad_() for tensor in (Z, variance, noise)]
    value = negative_log_likelihood(*leaves, y, basis, kernel)
    r = ((Z[:, :, None] - Z[:, None]).square().sum(-1) + 1e-30).sqrt()
    matern = (1 + 5**0.5 * r + 5 * r**2 / 3) * (-(5**0.5) * r).exp()
    R = (-(r**2) / 2).exp() if kernel == "rbf" else matern
    K = variance * R + basis @ basis.mT + torch.diag_embed(noise)
    reference = -torch.distributions.MultivariateNormal(torch.zeros_like(y), K).log_prob(y).sum()
    assert_close(value, reference)
    assert_close(torch.autograd.grad(2 * value, leaves), torch.autograd.grad(2 * reference, leaves))


def test_posterior_gradients_match_finite_differences():
    model = fitted(weighting="uniform")
    assert torch.autograd.gradcheck(lambda X: moments(model, X), points(2, 2, 4).requires_grad_())
    on_data = model.train_inputs[0][:2].clone().requires_grad_()
    assert torch.autograd.grad(model.posterior(on_data).variance.sum(), on_data)[0].isfinite().all()


def test_pooled_mean_is_the_fitc_solution():
    X, Y, Yvar = hill_data(300, noise=0.1)
    model = AggregatedEmbeddedGP(X, Y, Yvar, None, seed=0, embedding="dense", max_rows=20).fit()
    (sub,), T, learned = model.submodels, points(6, 4), model._learned[0]
    hyperparameters, scaling = learned.hyperparameters[0], learned.scaling

    def k(A, B):
        Za, Zb = (sub.input_transform(each)[:, : sub.dim] for each in (A, B))
        return float(hyperparameters.variance) * dense_correlation("matern", Za, Zb) + 1

    basis, noise = X[sub.rows], float(Yvar[0] / scaling.y_std**2 + hyperparameters.nugget)
    y = ((Y - scaling.y_mean) / scaling.y_std).numpy()
    projector = np.linalg.solve(k(basis, basis), k(basis, X))
    Q = k(X, basis) @ projector
    K = Q + np.diag(np.diag(k(X, X) - Q) + noise)
    mean = k(T, basis) @ projector @ np.linalg.solve(K, y)
    expected = scaling.y_mean + scaling.y_std * torch.tensor(mean)
    assert len(sub.rows) == 20
    assert_close(model.posterior(T).mean, expected, atol=1e-4, rtol=0)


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
