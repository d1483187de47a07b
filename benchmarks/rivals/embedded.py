"""Bayesian optimisation in one random embedding, of the problem's true active dimension."""

import copy

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.sampling import HitAndRunPolytopeSampler
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.operators import DiagLinearOperator
from scipy.optimize import linprog
from torch import Tensor

from benchmarks.rivals.stock import INITIAL_POINTS, gp_loop, initial_design
from benchmarks.trial import Trial

_METRIC_SAMPLES = 25


def _search_box(trial: Trial, replications: int, matrix: Tensor, half_width: float) -> None:
    def lift(y: Tensor) -> Tensor:
        return ((matrix @ (half_width * (2 * y - 1))).clamp(-1, 1) + 1) / 2

    design = initial_design(trial.bounds[:, : trial.active_dim], trial.seed)
    gp_loop(trial, replications, X=design, lift=lift)


def rembo(trial: Trial, replications: int) -> None:
    """Wang et al. (2016): a Gaussian matrix on `[-√k, √k]^k`, clipped to the box."""
    matrix = torch.randn(trial.dim, trial.active_dim).to(trial.bounds)
    _search_box(trial, replications, matrix, trial.active_dim**0.5)


def hesbo(trial: Trial, replications: int) -> None:
    """Nayebi et al. (2019): each input copies one embedded coordinate, with a random sign."""
    buckets = torch.randint(trial.active_dim, (trial.dim,))
    matrix = (
        torch.nn.functional.one_hot(buckets, trial.active_dim) * torch.randn(trial.dim, 1).sign()
    )
    _search_box(trial, replications, matrix.to(trial.bounds), 1.0)


class _Mahalanobis(Kernel):
    def __init__(self, k: int) -> None:
        super().__init__()
        self.root = torch.nn.Parameter(3 * torch.eye(k) + torch.randn(k, k).tril())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: object) -> Tensor:
        root = self.root.tril()
        return (-self.covar_dist(x1 @ root, x2 @ root, diag=diag, square_dist=True)).exp()


class _MomentMatched(Model):
    """One Gaussian for a mixture of GPs, at single points."""

    num_outputs = 1

    def __init__(self, models: list[SingleTaskGP]) -> None:
        super().__init__()
        self.models = models

    def posterior(self, X: Tensor, **_: object) -> GPyTorchPosterior:
        posteriors = [model.posterior(X) for model in self.models]
        means = torch.stack([p.mean[..., 0] for p in posteriors])
        variance = torch.stack([p.variance[..., 0] for p in posteriors]).mean(0) + means.var(0)
        return GPyTorchPosterior(MultivariateNormal(means.mean(0), DiagLinearOperator(variance)))


def _fit_alebo(X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Model:
    """The best of three fits, then metrics drawn from a diagonal Laplace approximation."""

    def total_likelihood(model: SingleTaskGP) -> Tensor:
        mll = ExactMarginalLogLikelihood(model.likelihood, model.train())
        return len(X) * mll(model(X), model.train_targets)

    kernels = [ScaleKernel(_Mahalanobis(X.shape[1])).to(X) for _ in range(3)]
    fits = [SingleTaskGP(X, Y, Yvar, covar_module=kernel) for kernel in kernels]
    for model in fits:  # A restart that stalls is simply outscored by the others.
        fit_gpytorch_mll_scipy(ExactMarginalLogLikelihood(model.likelihood, model))
    best = max(fits, key=lambda model: total_likelihood(model).item())
    root = best.covar_module.base_kernel.root
    (slope,) = torch.autograd.grad(total_likelihood(best), root)
    curvature = torch.zeros_like(root)
    for i, j in torch.tril_indices(*root.shape).T:
        root.data[i, j] += 1e-4
        curvature[i, j] = (slope - torch.autograd.grad(total_likelihood(best), root)[0])[
            i, j
        ] / 1e-4
        root.data[i, j] -= 1e-4
    models = [copy.deepcopy(best).eval() for _ in range(_METRIC_SAMPLES)]
    for model in models[1:]:
        spread = curvature.clamp_min(1e-1).rsqrt()
        model.covar_module.base_kernel.root.data += spread * torch.randn_like(spread)
    return _MomentMatched(models)


def alebo(trial: Trial, replications: int) -> None:
    """Letham et al. (2020): a Mahalanobis kernel, in the part of the subspace inside the box."""
    k = trial.active_dim
    inverse = torch.linalg.pinv(torch.nn.functional.normalize(torch.randn(k, trial.dim), dim=0))
    rows = torch.cat([inverse, -inverse]).double().numpy()
    extent = [
        -linprog(-axis, rows, np.ones(len(rows)), bounds=(None, None)).fun for axis in np.eye(k)
    ]
    # The polytope is `A y <= b` for y in the unit cube.
    A = trial.bounds.new_tensor(2 * rows * extent)
    b = 1 + A.sum(1, keepdim=True) / 2
    sampler = HitAndRunPolytopeSampler((A, b), interior_point=A.new_full((k, 1), 0.5))
    constraints = [(torch.arange(k), -row, -float(limit)) for row, limit in zip(A, b, strict=True)]

    def propose(model: Model, Y: Tensor, bounds: Tensor) -> Tensor:
        acquisition = LogExpectedImprovement(model, Y.max())
        raw = sampler.draw(512).unsqueeze(1)
        with torch.no_grad():
            starts = raw[acquisition(raw).topk(2).indices]
        candidate, _ = optimize_acqf(
            acquisition,
            bounds,
            1,
            2,
            inequality_constraints=constraints,
            batch_initial_conditions=starts,
        )
        return candidate[0]

    def lift(y: Tensor) -> Tensor:
        return (0.5 + A[: trial.dim] @ (y - 0.5) / 2).clamp(0, 1)

    gp_loop(trial, replications, _fit_alebo, propose, sampler.draw(INITIAL_POINTS), lift)
