"""The local search's hand-written numerics, against dense formulas and autograd."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_mambo.acquisition._local import gp as local
from botorch_mambo.acquisition._local.geometry import Geometry
from botorch_mambo.acquisition._local.levels import Levels
from botorch_mambo.acquisition._local.probes import directions
from tests.helpers import points

D, N = 4, 25


@pytest.fixture
def case():
    X = 0.4 + 0.2 * points(N, D)
    Y = torch.stack([(30 * X[:, 0]).sin(), 50 * (X - 0.5).square().sum(1)], 1)
    streams = torch.nn.functional.one_hot(torch.arange(N) % 3).double()
    known, repeated, far = points(3, N, seed=2)
    rows = local.Rows(X, Y, 0.01 * known, 0.02, 0.5 * repeated, far, streams)
    turn = points(D, D, seed=3) - 0.5
    geometry = Geometry(0.05, 0.5 + points(D, seed=4), turn + turn.T, torch.zeros_like(X[0]))
    logs = local.Learning.initial(X[0]).logs
    return rows, geometry, logs + 0.5 * points(len(logs), seed=5)


def dense(rows, geometry, logs):
    """The kernel, and the covariance of the rows' values."""
    embed = local.Embedding.of(logs, geometry, rows.X.mean(0))

    def kernel(A, B):
        (F, Z), (G, W) = embed(A), embed(B)
        smooth = (-0.5 * (Z[:, None] - W).square().sum(-1)).exp()
        return F @ G.T + embed.smooth_variance * smooth + local._CONSTANT_VARIANCE

    single = logs[local.NUGGET].exp() + logs[local.FAR_NUGGET].exp() * rows.far**2
    noise = single - rows.repeated * single.clamp_max(rows.averaged) + rows.known
    seeds = logs[local.SEEDS].exp() * rows.streams @ rows.streams.T
    return kernel, kernel(rows.X, rows.X) + seeds + noise.diag()


def test_the_posterior_is_the_dense_formula(case):
    gp, (kernel, K), rows = local.LocalGP(*case), dense(*case), case[0]
    X = 0.4 + 0.2 * points(7, D, seed=6)
    cross = kernel(X, rows.X)
    variance = kernel(X, X) - cross @ torch.linalg.solve(K, cross.T)
    assert torch.allclose(gp.mean(X), cross @ torch.linalg.solve(K, rows.Y), atol=1e-6)
    assert torch.allclose(gp.variance(X), variance.diagonal(), atol=1e-6)
    assert torch.allclose(gp.fitted, gp.mean(rows.X), atol=1e-6)


def test_the_loss_and_its_gradient_are_autograds(case):
    rows, geometry, logs = case
    gp, logs = local.LocalGP(*case), logs.clone().requires_grad_()
    normal = torch.distributions.MultivariateNormal(0 * rows.far, dense(rows, geometry, logs)[1])
    loss = -normal.log_prob(rows.Y.T).sum()
    (loss + local._penalty(logs)).backward()
    assert gp.loss + N * np.log(2 * np.pi) == pytest.approx(loss.item())
    assert torch.allclose(gp.gradient, logs.grad, atol=1e-5)


def test_the_curvature_is_the_hessian_of_the_mean(case):
    rows, geometry, logs = case
    logs[[local.AXES, local.SHARED]] = -60  # These parts are left out of it.
    gp, x = local.LocalGP(rows, geometry, logs), rows.X[0]
    hessian = torch.autograd.functional.hessian(lambda x: gp.mean(x[None])[0, 0], x)
    turn = geometry.turn(gp.embed.stretch.diag())
    assert torch.allclose(turn @ gp.curvature(x) @ turn.T, hessian, rtol=1e-6)


@given(st.integers(2, 20), st.integers(0, 100))
def test_directions_are_orthogonal_however_they_are_asked_for(d, seed):
    like = torch.zeros(d, dtype=torch.double)
    frame = torch.cat([directions(seed, d, 1, like), directions(seed, d + 1, d - 1, like)])
    assert torch.allclose(frame @ frame.T, d * torch.eye(d, dtype=torch.double), atol=1e-9)


@given(st.floats(-10, 1e6))
def test_levels_invert_and_know_their_slope(value):
    levels, values = Levels(knee=1.0, unit=2.0, softness=3.0), np.array([value])
    step = 1e-6 * (1 + abs(value))
    slope = (levels(values + step) - levels(values - step)) / (2 * step)
    assert levels.invert(levels(values)) == pytest.approx(values, abs=1e-9, rel=1e-9)
    assert levels.slope(values) == pytest.approx(slope, rel=1e-4)
