"""TuRBO-1 (Eriksson et al., 2019): Thompson sampling in one trust region, with restarts."""

import math

import torch
from scipy.stats.qmc import LatinHypercube
from torch import Tensor

from benchmarks.rivals.lean_gp import LeanGP
from benchmarks.rivals.start import Record
from benchmarks.trial import Trial

_FEATURES = 1024


def _fit(X: Tensor, y: Tensor) -> LeanGP:
    """50 steps of Adam within the authors' bounds. Their noise floor lets float32 serve."""
    X, y, d = X.float(), y.float(), X.shape[1]
    low = X.new_tensor([5e-4, 0.05] + [0.005] * d)
    width = X.new_tensor([0.2, 20] + [2.0] * d) - low
    start = (X.new_tensor([0.005, 1] + [0.5] * d) - low) / width
    raw = torch.cat([y.new_zeros(1), start.logit()])
    optimizer = torch.optim.Adam([raw], lr=0.1)
    for _ in range(50):
        share = raw[1:].sigmoid()
        value = low + width * share
        gp = LeanGP(X, y, torch.cat([raw[:1], value.log()]), matern=True)
        raw.grad = gp.loss_and_gradient()[1] / len(y)
        raw.grad[1:] *= width * share * (1 - share) / value
        optimizer.step()
    return gp


def _draws(gp: LeanGP, y: Tensor, X: Tensor, q: int) -> Tensor:
    """Matheron's rule, with random Fourier features of the Matérn-5/2 kernel."""
    tails = (5 / torch.randn(5, _FEATURES).square().sum(0)).sqrt()
    frequencies = (torch.randn(X.shape[1], _FEATURES) * tails).to(X)
    phases = 2 * math.pi * torch.rand(_FEATURES).to(X)
    weights = (2 * gp.variance / _FEATURES).sqrt() * torch.randn(_FEATURES, q).to(X)

    def prior(Z: Tensor) -> Tensor:
        return torch.addmm(phases, Z, frequencies).cos_() @ weights

    drawn = prior(gp.Z)
    gap = (y - gp.constant)[:, None] - drawn - gp.noise.sqrt() * torch.randn_like(drawn)
    update = gp.cross(X)[0] @ torch.cholesky_solve(gap, gp.root)
    return (prior((X - 0.5) / gp.lengthscales) + update).T


def region(centre: Tensor, lengthscales: Tensor, length: float) -> tuple[Tensor, Tensor]:
    half = length / 2 * lengthscales / lengthscales.log().mean().exp()
    return (centre - half).clamp(0, 1), (centre + half).clamp(0, 1)


def resized(length: float, streak: int, improved: bool, patience: int) -> tuple[float, int]:
    """The side doubles after three successes in a row, and halves after `patience` failures."""
    streak = max(streak, 0) + 1 if improved else min(streak, 0) - 1
    if streak in (3, -patience):
        return min(2 * length, 1.6) if improved else length / 2, 0
    return length, streak


def best_of_each(draws: Tensor, candidates: Tensor) -> Tensor:
    """Each draw's highest candidate that no earlier draw took."""
    picked: list[int] = []
    for draw in draws:
        draw[picked] = -torch.inf
        picked.append(int(draw.argmax()))
    return candidates[picked]


def _batch(gp: LeanGP, gains: Tensor, centre: Tensor, length: float, q: int) -> Tensor:
    d, count = len(centre), min(100 * len(centre), 5000)
    low, high = region(centre, gp.lengthscales, length)
    changed = torch.rand(count, d).to(centre) < 20 / d
    changed[torch.arange(count), torch.randint(d, (count,))] |= ~changed.any(1)
    candidates = (low + (high - low) * torch.rand(count, d).to(centre)).where(changed, centre)
    return best_of_each(_draws(gp, gains.float(), candidates.float(), q), candidates)


def turbo(trial: Trial) -> None:
    q = 10 if trial.dim >= 20 else 5
    patience = math.ceil(max(4, trial.dim) / q)
    record, earlier = Record(trial), []
    size = len(record.X)
    while True:
        length, streak = 0.8, 0
        while True:
            gp = _fit(record.X, record.gains)
            centre = record.X[gp.fitted.argmax()]
            leader = (float(record.y.mean() - record.y.std() * gp.fitted.max()), centre)
            trial.recommend(min([*earlier, leader], key=lambda entry: entry[0])[1])
            if not trial.remaining:
                return None
            if length < 2**-7:
                break
            least = record.y.min()
            values = record.evaluate(_batch(gp, record.gains, centre, length, q))
            improved = values.min() < least - 1e-3 * least.abs()
            length, streak = resized(length, streak, improved, patience)
        earlier.append(leader)
        if trial.remaining < 2:
            trial.calls = trial.budget
            return trial.recommend(min(earlier, key=lambda entry: entry[0])[1])
        design = LatinHypercube(trial.dim, seed=trial.seed + 1000 * len(earlier)).random(size)
        record = Record(trial, centre.new_tensor(design))
