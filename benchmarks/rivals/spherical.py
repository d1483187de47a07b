"""Bayesian linear regression on inputs mapped to a sphere (arXiv 2512.00170), with LogEI."""

import torch
from scipy.optimize import Bounds
from torch import Tensor

from benchmarks.rivals.plain_gp import around_best, descend, log_improvement
from benchmarks.rivals.start import Record
from benchmarks.trial import Trial

_REFIT_EVERY = 10


def features(X: Tensor, radius: float) -> Tensor:
    z = (2 * X - 1) / radius
    norm = z.square().sum(1, keepdim=True)
    return torch.cat([2 * z, norm - 1, norm + 1], 1) / (norm + 1)


def _choose(X: Tensor, y: Tensor) -> tuple[float, float, float]:
    """The radius, noise-to-prior ratio and noise with the highest marginal likelihood."""
    ratios, options = torch.logspace(-5, 2, 22).to(X)[:, None], []
    for factor in (0.25, 0.5, 1, 2, 4):
        radius = factor * (X.shape[1] / 3) ** 0.5
        axes, singular, _ = torch.linalg.svd(features(X, radius), full_matrices=False)
        kept = singular.square() / (singular.square() + ratios)
        noise = (y @ y - kept @ (y @ axes).square()).clamp_min(1e-9) / len(y)
        loss = len(y) * noise.log() + (singular.square() / ratios).log1p().sum(1)
        best = loss.argmin()
        options.append((float(loss[best]), radius, float(ratios[best]), float(noise[best])))
    return min(options)[1:]


def _step(record: Record, radius: float, ratio: float, noise: float) -> None:
    X, gains = record.X, record.gains
    design = features(X, radius)
    inverse = torch.linalg.inv(design.T @ design + ratio * torch.eye(design.shape[1]).to(X))
    weights = inverse @ (gains @ design)
    record.trial.recommend(X[(design @ weights).argmax()])

    def acquisition(points: Tensor) -> tuple[Tensor, Tensor]:
        at = features(points, radius)
        spread = noise * at @ inverse
        sd = (spread * at).sum(1).clamp_min(1e-12).sqrt()
        value, by_mean, by_sd = log_improvement(at @ weights, sd, gains.max())
        pull = by_mean[:, None] * weights + (by_sd / sd)[:, None] * spread
        z = (2 * points - 1) / radius
        scale = 1 + z.square().sum(1, keepdim=True)
        along = pull[:, -2:-1] - (pull[:, :-2] * z).sum(1, keepdim=True)
        return -value, -(2 * pull[:, :-2] / scale + 4 * z * along / scale**2) * 2 / radius

    def single(point: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = acquisition(point)
        return loss.sum(), gradient

    if record.trial.remaining:
        raw = around_best(X, gains, 128)
        record.evaluate(descend(single, raw[acquisition(raw)[0].argmin(), None], Bounds(0, 1), 20))


def spherical_linear(trial: Trial) -> None:
    record = Record(trial)
    for step in range(trial.remaining + 1):
        if step % _REFIT_EVERY == 0:
            chosen = _choose(record.X, record.gains)
        _step(record, *chosen)
