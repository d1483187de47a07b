"""Fitting one submodel's hyperparameters."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch.distributions import MultivariateNormal

from botorch_mambo._lbfgs import lbfgs
from botorch_mambo.models._fitting.likelihood import negative_log_likelihood
from botorch_mambo.models._fitting.task import Task
from botorch_mambo.models._scaling import Data
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters, typical_variance
from botorch_mambo.models._submodels.submodel import noisy_root

_LOG_VARIANCE_BOUNDS = (math.log(1e-3), math.log(300))
_UNFACTORISABLE = 1e12


def maximise_likelihood(
    task: Task, initial: Hyperparameters, blocks: Data, iterations: int
) -> Hyperparameters:
    """Raise the penalised likelihood, summed over a batch of subsets, from `initial`."""
    initial = replace(initial, scatter=task.scatter)
    embedding, like = initial.embedding, initial.variance
    features = embedding.features(blocks.U)
    has_nugget, noise_penalty = bool(initial.nugget > 0), task.noise_rule.penalty
    prior_centre = like.new_tensor([math.log(typical_variance(embedding)), math.log(0.01)])
    prior_precision = like.new_tensor([1 / 2**2, 0 if noise_penalty else 1 / 3**2])
    best_loss, best = math.inf, replace(initial, log_likelihood=-_UNFACTORISABLE)

    def loss_and_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best_loss, best
        parameters = like.new_tensor(vector).requires_grad_()
        logs, theta = parameters.split([2, len(vector) - 2])
        variance, nugget = logs.exp()
        trial = replace(initial, variance=variance, nugget=nugget * has_nugget)
        Z = embedding.embed(features, theta)
        try:
            misfit = negative_log_likelihood(
                Z, variance, trial.noise_of(blocks), blocks.y, blocks.basis, initial.kernel
            )
        except torch.linalg.LinAlgError:  # The line search steps back from here.
            return _UNFACTORISABLE, np.zeros_like(vector)
        loss = misfit + embedding.penalty(theta)
        loss = loss + 0.5 * (logs - prior_centre).square() @ prior_precision
        if noise_penalty:
            loss = loss + noise_penalty(nugget * task.scaling.y_std**2)
        (gradient,) = torch.autograd.grad(loss, parameters)
        if loss.item() < best_loss:
            best_loss = loss.item()
            best = replace(
                initial,
                embedding=embedding.with_theta(theta.detach()),
                variance=variance.detach(),
                nugget=trial.nugget.detach(),
                log_likelihood=-misfit.item(),
            )
        return loss.item(), gradient.cpu().double().numpy()

    logs = torch.stack([initial.variance, initial.nugget.clamp_min(1e-8)]).log()
    start = torch.cat([logs, embedding.theta]).cpu().double().numpy()
    limits = np.tile(embedding.bounds(), (len(start), 1))
    limits[:2] = _LOG_VARIANCE_BOUNDS, task.log_nugget_bounds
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


def with_likelihood(task: Task, fixed: Hyperparameters, blocks: Data) -> Hyperparameters:
    """`fixed`, which GPyTorch has trained, with a likelihood comparable to the others'."""
    fixed = replace(fixed, scatter=task.scatter)
    points = fixed.embed(blocks)
    root = noisy_root(fixed.prior_covariance(points, points), fixed.noise_of(blocks))
    prior = MultivariateNormal(torch.zeros_like(blocks.y), scale_tril=root, validate_args=False)
    return replace(fixed, log_likelihood=float(prior.log_prob(blocks.y).sum()))
