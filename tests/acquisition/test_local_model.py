"""The local model's numerics, against GPyTorch with the same kernel and against autograd."""

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import ConstantKernel, LinearKernel, PolynomialKernel, RBFKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_mambo.models._local import LocalGP, Metric, Rows, Warp
from botorch_mambo.models._local import gp as local
from tests.helpers import points

D, N = 4, 25
NEW = 0.4 + 0.2 * points(3, 5, D, seed=6)


@pytest.fixture
def gp():
    X = 0.4 + 0.2 * points(N, D)
    Y = torch.stack([(30 * X[:, 0]).sin(), 50 * (X - 0.5).square().sum(1)], 1)
    seeds = torch.nn.functional.one_hot(torch.arange(N) % 3).double()
    rows = Rows(X, Y, 0.01 * points(N, seed=2), points(3, N, seed=3), seeds)
    metric = Metric.spanned(0.05 * (torch.eye(D) + points(D, D, seed=4) - 0.5))
    return LocalGP(rows, metric, X.mean(0), 0.02 + points(len(local.PRIORS), seed=5))


class Reference(gpytorch.models.ExactGP):
    """The kernel in `kernel.py`'s docstring, from GPyTorch's parts. Inputs end with the seeds."""

    def __init__(self, gp, column):
        rows, v, metric = gp.rows, gp.variances, gp.kernel.metric
        noise = v[local.NUGGET :] @ rows.noise_terms + rows.known
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
        super().__init__(torch.cat([rows.X, rows.seeds], 1), rows.Y[:, column], likelihood)
        self.origin, self.whitening = rows.X.mean(0), metric.axes / metric.lengths / D**0.5
        parts = [PolynomialKernel(power, active_dims=range(D)) for power in (1, 2, 3, 4)]
        ends = np.cumsum([D, 1, D, 1, 3])
        parts += [LinearKernel(active_dims=range(*ends[i : i + 2])) for i in range(4)]
        parts.insert(-1, RBFKernel(active_dims=range(D)).double())
        parts[-2].lengthscale = v.new_tensor(2.0)
        scaled = [ScaleKernel(part) for part in parts]
        self.kernel = gpytorch.kernels.AdditiveKernel(ConstantKernel(), *scaled).double()
        self.kernel.kernels[0].constant = v.new_tensor(100.0)
        for each, variance in zip(scaled, v, strict=False):
            each.outputscale = variance
            if isinstance(each.base_kernel, LinearKernel):
                each.base_kernel.variance = v.new_tensor(1.0)
            elif isinstance(each.base_kernel, PolynomialKernel):
                each.base_kernel.offset = v.new_tensor(1e-30)

    def forward(self, X):
        offsets = X[..., :D] - self.origin
        Z, U = offsets @ self.whitening, offsets * self.whitening.norm(dim=1)
        extras = Z.square().sum(-1, True), U.square() * (D / 3) ** 0.5, U.sum(-1, True)
        covariance = self.kernel(torch.cat([Z, *extras, X[..., D:]], -1))
        return gpytorch.distributions.MultivariateNormal(0 * X[..., 0], covariance)


@pytest.mark.parametrize("column", [0, 1])
def test_the_posterior_is_gpytorchs(gp, column):
    expected = Reference(gp, column).eval()(torch.nn.functional.pad(NEW, (0, 3)))
    mean, covariance = gp.joint(NEW)
    assert_close(mean[..., column], expected.mean, atol=1e-6, rtol=0)
    assert_close(covariance, expected.covariance_matrix, atol=1e-6, rtol=0)
    assert_close(gp.marginals(NEW)[1], expected.variance, atol=1e-6, rtol=0)
    assert_close(gp.fitted, gp.mean(gp.rows.X), atol=1e-6, rtol=0)


def test_the_update_settles_where_the_posterior_density_is_flat(gp):
    medians = local.prior_medians(D, gp.variances)
    deviations = torch.tensor([prior.deviation for prior in local.PRIORS.values()])

    def log_density(variances):
        total = -((variances / medians).log() / deviations).square().sum() / 2
        for column in range(2):
            model = Reference(
                LocalGP(gp.rows, gp.kernel.metric, gp.kernel.origin, variances), column
            )
            prior = model(*model.train_inputs)
            total += model.likelihood(prior).log_prob(model.train_targets).item()
        return float(total)

    for _ in range(150):
        gp = LocalGP(gp.rows, gp.kernel.metric, gp.kernel.origin, gp.update_variances(medians))
    with gpytorch.settings.min_fixed_noise(double_value=0):
        for change in 0.01 * torch.eye(len(medians), dtype=torch.double):
            up, down = (log_density(gp.variances * (sign * change).exp()) for sign in (1, -1))
            assert abs(up - down) / 0.02 < 0.02


def test_the_derivatives_are_autograds(gp):
    x, basis = NEW[0, 0], points(2, D, seed=7)
    assert_close(gp.gradients(x), torch.func.jacrev(lambda x: gp.mean(x[None])[0])(x))
    hessian = torch.autograd.functional.hessian(lambda x: gp.mean(x[None])[0, 0], x)
    assert_close(gp.hessian(x, basis), basis @ hessian @ basis.T)


def without_first_row(gp):
    """Its noise drowns it, which keeps the kernel's origin."""
    known = gp.rows.known + 1e12 * (torch.arange(N) == 0)
    return LocalGP(gp.rows._replace(known=known), gp.kernel.metric, gp.kernel.origin, gp.variances)


def test_a_missing_value_leaves_the_mean_as_if_its_row_were_absent(gp):
    Y = gp.rows.Y.clone()
    Y[0, 1] = torch.nan
    completed = LocalGP(
        gp.rows._replace(Y=gp.impute(Y)), gp.kernel.metric, gp.kernel.origin, gp.variances
    )
    assert_close(completed.mean(NEW)[..., 1], without_first_row(gp).mean(NEW)[..., 1])
    assert_close(completed.mean(NEW)[..., 0], gp.mean(NEW)[..., 0])


def test_a_leave_one_out_residual_is_that_of_a_fit_without_the_row(gp):
    gp = LocalGP(
        gp.rows._replace(seeds=gp.rows.seeds[:, :0]),
        gp.kernel.metric,
        gp.kernel.origin,
        gp.variances,
    )
    predicted = without_first_row(gp).mean(gp.rows.X[:1])[0]
    assert_close(gp.leave_one_out_residuals[0], gp.rows.Y[0] - predicted)


def test_rescaled_variances_describe_the_same_function(gp):
    gp.variances[local.TERMS - 1] = 1e-30  # The RBF follows the width only to second order.
    gp = LocalGP(gp.rows, gp.kernel.metric, gp.kernel.origin, gp.variances)
    logs = local.rescaled(gp.variances.log(), np.log(2))
    rows = gp.rows._replace(noise_terms=gp.rows.noise_terms / torch.tensor([[1], [16], [64]]))
    assert_close(
        LocalGP(rows, gp.kernel.metric.scaled(2), gp.kernel.origin, logs.exp()).joint(NEW),
        gp.joint(NEW),
    )


@given(st.floats(-10, 1e6))
def test_the_warp_inverts_and_knows_its_slope(value):
    warp, values = Warp(threshold=1.0, unit=2.0, softness=3.0), np.array([value])
    step = 1e-6 * (1 + abs(value))
    slope = (warp(values + step) - warp(values - step)) / (2 * step)
    assert warp.invert(warp(values)) == pytest.approx(values, abs=1e-9, rel=1e-9)
    assert warp.slope(values) == pytest.approx(slope, rel=1e-4)
    assert warp(torch.tensor(values)).numpy() == pytest.approx(warp(values))
