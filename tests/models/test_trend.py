"""The quadratic trend of the default's dense submodel."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.models._fitting import task as tasks
from botorch_mambo.models._fitting.cold import ColdFit
from botorch_mambo.models._fitting.noise_rule import NoiseRule
from botorch_mambo.models._fitting.optimiser import Loss
from botorch_mambo.models._submodels.trend import MEDIANS, Trend
from tests.helpers import hill_data, points

DENSE = 2


@pytest.mark.parametrize(("d", "has_products"), [(3, True), (25, False)])
def test_the_features_give_the_kernel(d, has_products):
    U, theta = points(6, d) - 0.5, points(4)
    v = np.exp(theta.numpy()) * MEDIANS
    a = 12**0.5 * U.numpy()
    p, q = a @ a.T / d, a**2 - 1
    expected = v[0] * p + (v[1] * np.outer(q.sum(1), q.sum(1)) + v[2] * q @ q.T) / d
    features = Trend(theta)(U)
    np.testing.assert_allclose(features @ features.T, expected + has_products * v[3] * p**2)


@pytest.mark.parametrize("cat_dims", [None, [3]])
def test_the_fitted_loss_is_the_likelihood_and_has_the_right_gradient(cat_dims):
    X, Y, _ = hill_data(24)
    X[:, 3] = (3 * X[:, 3]).floor()
    options = AggregatedEmbeddedGP(X, Y, cat_dims=cat_dims)._options
    task = tasks.Task(options, X, Y[:, 0], None, 0, NoiseRule())
    start = ColdFit(task).start(DENSE, task.all_rows)
    loss, rows = Loss(task, start, task.blocks(task.all_rows)), start.embed(task.data)
    loss(loss.start)
    K = start.prior_covariance(rows, rows) + start.noise_of(task.data).diag()
    assert start.trend and loss.best[2] == pytest.approx(
        multivariate_normal(cov=K).logpdf(task.data.y)
    )
    at = loss.start + 0.5 * np.random.default_rng(0).normal(size=len(loss.start))
    slopes = [(loss(at + step)[0] - loss(at - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(at))]
    assert loss(at)[1] == pytest.approx(slopes, rel=1e-4, abs=1e-5)


def test_a_rotated_valley_is_predicted_beyond_the_rows():
    rotation = torch.linalg.qr(points(6, 6) - 0.5).Q

    def valley(X):
        return ((X - 0.4) @ rotation).square() @ torch.logspace(0, 2, 6).double()[:, None]

    X, far = points(45, 6, seed=2), 1.6 * points(50, 6, seed=3) - 0.3
    model = AggregatedEmbeddedGP(X, valley(X), seed=0).fit()
    assert_close(model.posterior(far).mean, valley(far), atol=0.002 * valley(far).std(), rtol=0)
    remote, more_remote = (model.posterior(k * far.sign()) for k in (1e4, 1e6))
    assert_close(remote.mean, more_remote.mean, rtol=1e-4, atol=0)
    assert_close(remote.variance, more_remote.variance, rtol=1e-4, atol=0)


def test_a_warm_start_drops_the_trend_once_there_are_many_rows(monkeypatch):
    X, Y, _ = hill_data(40)
    monkeypatch.setattr(tasks, "WHOLE_ROWS", 35)
    earlier = AggregatedEmbeddedGP(X[:32], Y[:32], seed=0).fit()
    later = AggregatedEmbeddedGP(X, Y, seed=0).fit(warm_start=earlier)
    key = f"states.0.members.{DENSE}.trend"
    assert key in earlier.state_dict() and key not in later.state_dict()
