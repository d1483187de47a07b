"""A lean version of BoTorch's recipe: its priors and LogEI, with fewer refits."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from scipy.special import erfcx, ndtr
from torch import Tensor

from benchmarks.rivals.lean_gp import LeanGP
from benchmarks.rivals.start import Record
from benchmarks.trial import Trial

_WARM_EVERY, _COLD_EVERY = 4, 20


def descend(function: Callable, start: Tensor, bounds: Bounds, iterations: int) -> Tensor:
    def flat(vector: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = function(start.new_tensor(vector).view_as(start))
        return float(loss), gradient.flatten().cpu().numpy()

    options = {"maxiter": iterations, "maxfun": iterations + 10, "ftol": 1e-7}
    found = minimize(flat, start.flatten().cpu().numpy(), jac=True, bounds=bounds, options=options)
    return start.new_tensor(found.x).view_as(start)


def fit(X: Tensor, y: Tensor, start: Tensor | None) -> Tensor:
    """The mode under BoTorch's log-normal priors, with the variance held at one."""
    d = X.shape[1]
    precision = X.new_tensor([0, 1, 0] + [1 / 3] * d)
    mode = X.new_tensor([0, -4 - 1, 0] + [2**0.5 + math.log(d) / 2 - 3] * d)
    low = [-10, math.log(1e-4), 0] + [math.log(0.025)] * d

    def penalised(theta: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = LeanGP(X, y, theta).loss_and_gradient()
        pull = precision * (theta - mode)
        return (loss + pull @ (theta - mode) / 2) / len(y), (gradient + pull) / len(y)

    bounds = Bounds(low, [10, 2, 0] + [12] * d)
    return descend(penalised, *((mode, bounds, 60) if start is None else (start, bounds, 8)))


def log_improvement(mean: Tensor, sd: Tensor, best: Tensor) -> tuple[Tensor, ...]:
    """LogEI, and its derivatives in the mean and the standard deviation."""
    z = ((mean - best) / sd).clamp(-1e4, 20).cpu().numpy()
    log_density = -(z**2) / 2 - math.log(2 * math.pi) / 2
    mills = np.where(
        z < 0,
        (math.pi / 2) ** 0.5 * erfcx(np.abs(z) / 2**0.5),
        ndtr(z) / np.exp(log_density.clip(-300)),
    )
    h = mean.new_tensor(np.maximum(1 + z * mills, 1e-12))
    return (
        sd.log() + h.log() + h.new_tensor(log_density),
        h.new_tensor(mills) / (h * sd),
        1 / (h * sd),
    )


def around_best(X: Tensor, gains: Tensor, count: int) -> Tensor:
    """Perturbations of the best 5%, in all inputs or about 20 of them, and uniform points."""
    top = gains.topk(max(1, len(X) // 20)).indices
    bases = X[top[torch.randint(len(top), (count,))]]
    moved = torch.rand_like(bases) < 20 / X.shape[1]
    moved[::2] = True
    sizes = X.new_tensor([1e-3, 1e-3, 0.1, 0.1]).repeat(count // 4)[:, None]
    near = (bases + moved * sizes * torch.randn_like(bases)).clamp(0, 1)
    return torch.cat([near, torch.rand_like(bases[: count // 2])])


def _propose(gp: LeanGP, X: Tensor, gains: Tensor) -> Tensor:
    def acquisition(points: Tensor, with_gradient: bool = True) -> tuple[Tensor, Tensor]:
        cross = gp.cross(points)[0]
        white = torch.linalg.solve_triangular(gp.root, cross.T, upper=False)
        sd = (1 - white.square().sum(0)).clamp_min(1e-12).sqrt()
        value, by_mean, by_sd = log_improvement(gp.constant + cross @ gp.alpha, sd, gains.max())
        if not with_gradient:
            return value, value
        solved = torch.linalg.solve_triangular(gp.root.T, white, upper=True).T
        pull = (by_mean[:, None] * gp.alpha - (by_sd / sd)[:, None] * solved) * cross
        slope = pull @ gp.Z - pull.sum(1, keepdim=True) * (points - 0.5) / gp.lengthscales
        return -value.sum(), -slope / gp.lengthscales

    raw = around_best(X, gains, 256)
    starts = raw[acquisition(raw, False)[0].topk(4).indices]
    found = descend(acquisition, starts, Bounds(0, 1), 30)
    return found[acquisition(found, False)[0].argmax()]


def plain_gp(trial: Trial) -> None:
    record, theta = Record(trial), None
    for step in range(trial.remaining + 1):
        if step % _WARM_EVERY == 0:
            theta = fit(record.X, record.gains, theta if step % _COLD_EVERY else None)
        gp = LeanGP(record.X, record.gains, theta)
        trial.recommend(record.X[gp.fitted.argmax()])
        if trial.remaining:
            record.evaluate(_propose(gp, record.X, record.gains)[None])
