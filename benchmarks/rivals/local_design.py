"""Orthogonal probes about a centre, which follows the mean of a GP with one lengthscale."""

import torch
from torch import Tensor

from benchmarks.rivals.lean_gp import kernel_and_slope
from benchmarks.rivals.start import Record
from benchmarks.trial import Trial


def _compressed(y: Tensor) -> Tensor:
    heights = y - y.min()
    logs = (heights / heights.median().clamp_min(1e-300)).log1p()
    return (logs - logs.mean()) / logs.std().clamp_min(1e-12)


def _kernel(Z: Tensor) -> Tensor:
    """With a constant term. Without it the mean falls back to the average far from the data."""
    return 1 + kernel_and_slope(Z, Z, False)[0]


def _choose(X: Tensor, y: Tensor, radius: float) -> tuple[float, float]:
    """The lengthscale and noise with the highest marginal likelihood on a small grid."""
    noises, options = torch.logspace(-5, 0.5, 12).to(X)[:, None], []
    for length in (radius * factor for factor in (1, 2, 4, 8, 16)):
        spectrum, axes = torch.linalg.eigh(_kernel(X / length))
        total = spectrum.clamp_min(0) + noises
        loss = len(y) * ((y @ axes).square() / total).mean(1).log() + total.log().sum(1)
        options.append((float(loss.min()), length, float(noises[loss.argmin()])))
    return min(options)[1:]


def _descend(centre: Tensor, Z: Tensor, alpha: Tensor, length: float, reach: float) -> Tensor:
    def mean_and_slope(x: Tensor) -> tuple[Tensor, Tensor]:
        terms = kernel_and_slope(x[None] / length, Z, False)[0][0] * alpha
        return terms.sum(), terms @ (Z - x / length)

    mean, slope = mean_and_slope(centre)
    for _ in range(10):
        slope = slope * ~(((centre == 0) & (slope > 0)) | ((centre == 1) & (slope < 0)))
        moved = (centre - reach / 10 * slope / slope.norm().clamp_min(1e-300)).clamp(0, 1)
        lower, slope = mean_and_slope(moved)
        if lower >= mean:
            break
        centre, mean = moved, lower
    return centre


def local_design(trial: Trial) -> None:
    record, d = Record(trial), trial.dim
    centre, q, rounds = record.lowest, min(d, max(4, d // 8)), 0
    while trial.remaining:
        scale = 0.15 * 0.2 ** (trial.calls / trial.budget)
        directions = torch.linalg.qr(torch.randn(d, q).to(centre)).Q.T
        signs = torch.randn(q, 1).sign().to(centre)
        record.evaluate((centre + scale * d**0.5 * signs * directions).clamp(0, 1))
        X, y = record.X[-10 * d :], _compressed(record.y[-10 * d :])
        if rounds % 4 == 0:
            length, noise = _choose(X, y, scale * d**0.5)
        K = _kernel(X / length) + noise * torch.eye(len(X)).to(X)
        alpha = torch.cholesky_solve(y[:, None], torch.linalg.cholesky(K))[:, 0]
        centre, rounds = _descend(centre, X / length, alpha, length, scale * q**0.5), rounds + 1
        trial.recommend(centre)
