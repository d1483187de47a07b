"""Fitting one submodel's hyperparameters."""

import math
from dataclasses import replace

import numpy as np
import torch

from botorch_mambo._lbfgs import lbfgs, one_scipy_thread
from botorch_mambo.models._embeddings import Embedding
from botorch_mambo.models._embeddings.base import normal_penalty
from botorch_mambo.models._fitting.inverses import inverse_for
from botorch_mambo.models._fitting.likelihood import Likelihood, log_likelihood
from botorch_mambo.models._fitting.noise_rule import NoiseRule
from botorch_mambo.models._fitting.task import Task
from botorch_mambo.models._scaling import Data
from botorch_mambo.models._submodels.hyperparameters import (
    Hyperparameters,
    relative_floor,
    typical_variance,
)

LOG_VARIANCE_BOUNDS = (math.log(1e-3), math.log(300))
_UNFACTORISABLE = 1e12


def prior_of_logs(embedding: Embedding, rule: NoiseRule) -> tuple[np.ndarray, np.ndarray]:
    """The means and precisions of the normal priors on the log variance and the log nugget."""
    precision = np.array([1 / 2**2, 0 if rule.penalty else 1 / 3**2])
    return np.log([typical_variance(embedding), 0.01]), precision


class Loss:
    """The negative log posterior of a vector of hyperparameters.

    It holds the log variance, the log nugget, and the `theta` of the embedding and of each part.

    Attributes:
        best: The lowest loss so far, with its vector and its log likelihood.
    """

    def __init__(self, task: Task, initial: Hyperparameters, blocks: Data) -> None:
        self._task, self._embedding = task, initial.embedding
        self._parts, self.embedding_end = initial.parts, 2 + len(initial.embedding.theta)
        inverse = inverse_for(blocks.y, task.options.preset)
        self._likelihood = Likelihood(initial, blocks, inverse)
        columns = [initial.variance, initial.nugget, blocks.noise, blocks.count]
        found = torch.cat([each.flatten() for each in columns]).cpu().double().numpy()
        self._known, self._counts = found[2:].reshape(2, -1)
        self._floor, self.has_nugget = relative_floor(blocks.y.dtype), bool(found[1] > 0)
        self._centre, self._precision = prior_of_logs(initial.embedding, task.noise_rule)
        self.start = np.concatenate([np.log(found[:2].clip(1e-8)), initial.embedding.values])
        self.places: dict[str, slice] = {}
        for name, part in self._parts.items():
            self.places[name] = slice(len(self.start), len(self.start) + len(part.theta))
            self.start = np.concatenate([self.start, part.host_theta])
        self.best = math.inf, self.start, -_UNFACTORISABLE

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        embedding, logs = self._embedding, vector[:2]
        theta, of_parts = vector[2 : self.embedding_end], vector[self.embedding_end :]
        variance, nugget = np.exp(logs) * (1, self.has_nugget)
        noise, floor = self.noise(nugget), (1 + variance) * self._floor
        scales, floored = embedding.scales(theta), noise < floor
        nll = self._likelihood(variance, np.maximum(noise, floor), scales, of_parts)
        if nll is None:  # The line search steps back from here.
            return _UNFACTORISABLE, np.zeros_like(vector)
        by_nugget = nll.by_noise * ~floored / (self._counts if nugget <= self._task.scatter else 1)
        by_variance = nll.by_variance + self._floor * nll.by_noise @ floored
        on_logs, by_logs = normal_penalty(logs - self._centre, self._precision)
        on_theta, by_theta = embedding.penalty(theta)
        on_noise, by_noise_prior = self._noise_prior(nugget)
        by_logs += variance * by_variance, nugget * (by_nugget.sum() + by_noise_prior)
        loss = nll.value + on_logs + on_theta + on_noise
        by_theta = by_theta + embedding.by_theta(theta, scales, nll.by_scales)
        gradient = np.concatenate([by_logs, by_theta, nll.by_parts])
        for name, place in self.places.items():
            on_part, by_part = self._parts[name].penalty(vector[place])
            loss += on_part
            gradient[place] += by_part
        if loss < self.best[0]:
            self.best = loss, vector.copy(), -float(nll.value)
        return loss, gradient

    def noise(self, nugget: float) -> np.ndarray:
        """As `Hyperparameters.noise_of` has it for merged rows."""
        independent = min(nugget, self._task.scatter)
        return self._known + independent / self._counts + (nugget - independent)

    def _noise_prior(self, nugget: float) -> tuple[float, float]:
        """The penalty of the user's likelihood, and its slope."""
        penalty, scale = self._task.noise_rule.penalty, self._task.scaling.y_std
        if penalty is None:
            return 0.0, 0.0
        with torch.enable_grad():
            leaf = scale.new_tensor(nugget).requires_grad_()
            value = penalty(leaf * scale**2)
            return value.item(), torch.autograd.grad(value, leaf)[0].item()


def maximise_likelihood(
    task: Task, initial: Hyperparameters, blocks: Data, iterations: int
) -> Hyperparameters:
    """Raise the penalised likelihood, summed over a batch of subsets, from `initial`."""
    loss = Loss(task, initial, blocks)
    limits = np.tile(initial.embedding.bounds(), (len(loss.start), 1))
    limits[:2] = LOG_VARIANCE_BOUNDS, task.log_nugget_bounds
    for name, part in initial.parts.items():
        limits[loss.places[name]] = part.bounds
    # With bounds, L-BFGS-B's first step is the whole gradient; this keeps that step modest.
    shrink = 1 / (4 + blocks.y.numel() / 10)

    def shrunk(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(vector)
        return shrink * value, shrink * gradient

    start = loss.start.clip(*limits.T)
    if iterations:
        options = {"maxiter": iterations, "maxfun": iterations + 4, "ftol": 1e-5, "gtol": 1e-3}
        lbfgs(shrunk, start, *limits.T, **options)
    else:
        with one_scipy_thread():
            loss(start)
    _, vector, best_likelihood = loss.best
    values = np.exp(vector[:2]) * (1, loss.has_nugget)
    variance, nugget = initial.variance.new_tensor(values)
    return replace(
        initial,
        embedding=initial.embedding.with_theta(vector[2 : loss.embedding_end]),
        **{
            name: part.with_theta(vector[loss.places[name]]) for name, part in initial.parts.items()
        },
        variance=variance,
        nugget=nugget,
        scatter=task.scatter,
        least_noise=task.least_noise(float(values[0]), float(loss.noise(values[1]).min())),
        log_likelihood=best_likelihood,
    )


def with_likelihood(task: Task, fixed: Hyperparameters, blocks: Data) -> Hyperparameters:
    """`fixed`, which was trained elsewhere, with a likelihood comparable to the others'."""
    fixed = replace(fixed, scatter=task.scatter)
    found = torch.stack(
        [log_likelihood(fixed, blocks), fixed.variance, fixed.noise_of(blocks).min()]
    )
    value, variance, noise = found.tolist()
    return replace(fixed, log_likelihood=value, least_noise=task.least_noise(variance, noise))
