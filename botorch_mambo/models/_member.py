"""A submodel's hyperparameters, and fitting them."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from botorch_mambo._lbfgs import lbfgs
from botorch_mambo.models._data import Data
from botorch_mambo.models._likelihood import negative_log_likelihood
from botorch_mambo.models._projections import Additive, Projection

_LOG_VARIANCE_BOUNDS = (math.log(1e-3), math.log(300))
_LOG_NUGGET_BOUNDS = (math.log(1e-8), math.log(2))
_UNFACTORISABLE = 1e12


def noise_floor(variance: Tensor) -> Tensor:
    """The least noise at which a kernel matrix still factorises in this precision."""
    return (1 + variance) * (1e-10 if variance.dtype == torch.double else 3e-5)


@dataclass(frozen=True)
class Member:
    """A nugget of zero stays zero: that member trusts the given noise alone."""

    projection: Projection
    kernel: str
    variance: Tensor
    nugget: Tensor
    log_likelihood: float = 0.0

    @classmethod
    def initial(cls, projection: Projection, kernel: str, learn_nugget: bool) -> "Member":
        variance = projection.theta.new_tensor(_typical_variance(projection))
        return cls(projection, kernel, variance, variance.new_tensor(0.05 * learn_nugget))

    def noise(self, given: Tensor) -> Tensor:
        return (given + self.nugget).clamp_min(noise_floor(self.variance))

    @property
    def parameter_count(self) -> int:
        return self.projection.parameter_count + 1 + bool(self.nugget > 0)

    @property
    def evidence(self) -> float:
        return self.log_likelihood - self.projection.complexity()

    @property
    def log_posterior(self) -> float:
        return self.log_likelihood - float(self.projection.penalty(self.projection.theta))


def _typical_variance(projection: Projection) -> float:
    # A large variance with long lengthscales is what makes the kernel nearly additive.
    return 10.0 if isinstance(projection, Additive) else 1.0


def fit_member(member: Member, blocks: Data, iterations: int) -> Member:
    """Raise the penalised likelihood, summed over a batch of subsets, from `member`'s values."""
    projection, like = member.projection, member.variance
    features = projection.features(blocks.U)
    has_nugget = bool(member.nugget > 0)
    prior_centre = like.new_tensor([math.log(_typical_variance(projection)), math.log(0.01)])
    prior_precision = like.new_tensor([1 / 2**2, 1 / 3**2])
    best_loss, best = math.inf, replace(member, log_likelihood=-_UNFACTORISABLE)

    def loss_and_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best_loss, best
        parameters = like.new_tensor(vector).requires_grad_()
        logs, theta = parameters.split([2, len(vector) - 2])
        variance, nugget = logs.exp()
        trial = Member(projection, member.kernel, variance, nugget * has_nugget)
        Z = projection.embed(features, theta)
        try:
            misfit = negative_log_likelihood(
                Z, variance, trial.noise(blocks.noise), blocks.y, blocks.basis, member.kernel
            )
        except torch.linalg.LinAlgError:  # The line search steps back from here.
            return _UNFACTORISABLE, np.zeros_like(vector)
        loss = misfit + projection.penalty(theta)
        loss = loss + 0.5 * (logs - prior_centre).square() @ prior_precision
        (gradient,) = torch.autograd.grad(loss, parameters)
        if loss.item() < best_loss:
            best_loss = loss.item()
            learned = projection.with_theta(theta.detach())
            best = Member(
                learned, member.kernel, variance.detach(), trial.nugget.detach(), -misfit.item()
            )
        return loss.item(), gradient.cpu().double().numpy()

    logs = torch.stack([member.variance, member.nugget.clamp_min(1e-8)]).log()
    start = torch.cat([logs, projection.theta]).cpu().double().numpy()
    limits = np.tile(projection.bounds(), (len(start), 1))
    limits[:2] = _LOG_VARIANCE_BOUNDS, _LOG_NUGGET_BOUNDS
    # With bounds, L-BFGS-B's first step is the whole gradient; this keeps that step modest.
    shrink = 1 / (4 + blocks.y.numel() / 10)

    def shrunk(vector: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = loss_and_gradient(vector)
        return shrink * loss, shrink * gradient

    start = start.clip(*limits.T)
    with torch.enable_grad():
        if not iterations:
            loss_and_gradient(start)
            return best
        lbfgs(
            shrunk,
            start,
            *limits.T,
            maxiter=iterations,
            maxfun=iterations + 4,
            ftol=1e-5,
            gtol=1e-3,
        )
    return best
