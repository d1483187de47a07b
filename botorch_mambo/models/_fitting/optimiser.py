"""Fitting one submodel's hyperparameters."""

import math
from dataclasses import replace

import numpy as np
import torch

from botorch_mambo._lbfgs import lbfgs
from botorch_mambo.models._fitting.likelihood import negative_log_likelihood
from botorch_mambo.models._scaling import Data
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters, typical_variance

_LOG_VARIANCE_BOUNDS = (math.log(1e-3), math.log(300))
_LOG_NUGGET_BOUNDS = (math.log(1e-8), math.log(2))
_UNFACTORISABLE = 1e12


def maximise_likelihood(initial: Hyperparameters, blocks: Data, iterations: int) -> Hyperparameters:
    """Raise the penalised likelihood, summed over a batch of subsets, from `initial`."""
    embedding, like = initial.embedding, initial.variance
    features = embedding.features(blocks.U)
    has_nugget = bool(initial.nugget > 0)
    prior_centre = like.new_tensor([math.log(typical_variance(embedding)), math.log(0.01)])
    prior_precision = like.new_tensor([1 / 2**2, 1 / 3**2])
    best_loss, best = math.inf, replace(initial, log_likelihood=-_UNFACTORISABLE)

    def loss_and_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best_loss, best
        parameters = like.new_tensor(vector).requires_grad_()
        logs, theta = parameters.split([2, len(vector) - 2])
        variance, nugget = logs.exp()
        trial = Hyperparameters(embedding, initial.kernel, variance, nugget * has_nugget)
        Z = embedding.embed(features, theta)
        try:
            misfit = negative_log_likelihood(
                Z, variance, trial.noise(blocks.noise), blocks.y, blocks.basis, initial.kernel
            )
        except torch.linalg.LinAlgError:  # The line search steps back from here.
            return _UNFACTORISABLE, np.zeros_like(vector)
        loss = misfit + embedding.penalty(theta)
        loss = loss + 0.5 * (logs - prior_centre).square() @ prior_precision
        (gradient,) = torch.autograd.grad(loss, parameters)
        if loss.item() < best_loss:
            best_loss = loss.item()
            learned = embedding.with_theta(theta.detach())
            best = Hyperparameters(
                learned, initial.kernel, variance.detach(), trial.nugget.detach(), -misfit.item()
            )
        return loss.item(), gradient.cpu().double().numpy()

    logs = torch.stack([initial.variance, initial.nugget.clamp_min(1e-8)]).log()
    start = torch.cat([logs, embedding.theta]).cpu().double().numpy()
    limits = np.tile(embedding.bounds(), (len(start), 1))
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
