"""The GP of one neighbourhood, whose hyperparameters take a few steps with each round.

Its kernel is a sum of parts, each on its own embedding and with a learned variance: a slope, an
even curvature, a curvature for each input, effects that all inputs share, and a smooth rest.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_mambo.acquisition._local.geometry import Geometry, relative_weights

SLOPE, BOWL, AXES, SHARED, SMOOTH, LENGTH, NUGGET, FAR_NUGGET, SEEDS = range(9)
_PRIOR_LOGS = (0.0, -1.0, -2.0, -3.0, -1.0, 1.0, -3.0, -4.0, -2.0)
# Until there are more probes than inputs, the values cannot tell a slope from noise.
_PRIOR_SDS = (1.0,) + (3.0,) * 8
_WEIGHT_SD = 0.7
_CONSTANT_VARIANCE = 30.0
_HARMONICS = 4
_SHORTEST = 0.0
_WALLS = (0.003, 0.05)
_WALL = 0.3
_SPREAD = 1.2
_LEARNING_RATE = 0.25


class Rows(NamedTuple):
    """A neighbourhood's data. The columns of `Y` share the hyperparameters.

    Attributes:
        known: Noise variances that need no learning.
        averaged: The most that repeats can take off the learned noise, and
        repeated: the share of it that they would if all of it were noise.
        far: Squared distances from the centre, with which the noise may grow.
        streams: The share of each row's calls that had each common seed.
    """

    X: Tensor
    Y: Tensor
    known: Tensor
    averaged: float
    repeated: Tensor
    far: Tensor
    streams: Tensor


class Learning(NamedTuple):
    """Log hyperparameters, the common ones first and then each input's, with Adam's moments."""

    logs: Tensor
    pace: Tensor
    size: Tensor
    steps: Tensor

    @classmethod
    def initial(cls, centre: Tensor) -> "Learning":
        logs = torch.cat([centre.new_tensor(_PRIOR_LOGS), torch.zeros_like(centre)])
        return cls(logs, torch.zeros_like(logs), torch.zeros_like(logs), logs.new_zeros(()))

    @property
    def weights(self) -> Tensor:
        return relative_weights(self.logs[len(_PRIOR_LOGS) :])

    def with_weights(self, weights: Tensor, afresh: bool = True) -> "Learning":
        own = (weights / weights.mean() + 1e-3).log()
        common = self.logs.new_tensor(_PRIOR_LOGS) if afresh else self.logs[: len(_PRIOR_LOGS)]
        return self._replace(logs=torch.cat([common, own - own.median()]))

    def after(self, gradient: Tensor) -> "Learning":
        steps = self.steps + 1
        pace, size = self.pace.lerp(gradient, 0.4), self.size.lerp(gradient.square(), 0.1)
        move = pace / (1 - 0.6**steps) / ((size / (1 - 0.9**steps)).sqrt() + 0.3)
        logs = (self.logs - _LEARNING_RATE * move).clamp(-16, 12)
        # A lengthscale below the probes' distance would dig a pit for the centre to stay in.
        logs[LENGTH].clamp_(
            _SHORTEST - 3 * float(self.weights.square().mean()) / len(self.weights), 3
        )
        return Learning(logs, pace, size, steps)


@dataclass(frozen=True)
class Embedding:
    """From points to the features of the kernel's linear parts, and the smooth part's inputs."""

    geometry: Geometry
    origin: Tensor
    scales: Tensor
    stretch: Tensor
    axis_scale: Tensor

    @classmethod
    def of(cls, logs: Tensor, geometry: Geometry, origin: Tensor) -> "Embedding":
        common, own = logs.split([len(_PRIOR_LOGS), len(origin)])
        shares = geometry.weights * (geometry.strides / geometry.units).square()
        axis_scale = (2 * shares.square().sum()).rsqrt()
        stretch = relative_weights(own).sqrt() / geometry.units
        return cls(geometry, origin, (common / 2).exp(), stretch, axis_scale)

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        scales, offsets = self.scales, X - self.origin
        weighted = offsets * self.stretch
        Z = self.geometry.turn(weighted)
        orders = torch.arange(1, _HARMONICS + 1, dtype=X.dtype, device=X.device)
        waves = (torch.cat([self.origin[None], X])[..., None] * (math.pi * orders)).cos().sum(1)
        shared = torch.cat([offsets.sum(1, keepdim=True), (waves[1:] - waves[0]) / 3 / orders], 1)
        rooms = torch.stack([X, 1 - X, self.origin.expand_as(X), 1 - self.origin.expand_as(X)], -1)
        walls = torch.cat([(rooms.clamp_min(0) + e).log().sum(1) for e in _WALLS], 1).view(
            len(X), -1, 2, 2
        )
        shared = torch.cat([shared, _WALL * (walls[:, :, 0] - walls[:, :, 1]).flatten(1)], 1)
        features = [
            Z * scales[SLOPE],
            Z.square().sum(1, keepdim=True) * scales[BOWL],
            weighted.square() * (scales[AXES] * self.axis_scale),
            shared * (scales[SHARED] / self.geometry.strides.norm()),
        ]
        return torch.cat(features, 1), Z / scales[LENGTH] ** 2

    @property
    def smooth_variance(self) -> Tensor:
        """It grows with the lengthscale, so that the curvature it stands for stays the same."""
        return self.scales[SMOOTH] ** 2 * (1 + self.scales[LENGTH] ** 8) / 10


def _correlation(A: Tensor, B: Tensor) -> Tensor:
    halves = A.square().sum(1, keepdim=True) / -2
    return torch.addmm(halves, A, B.T).sub_(B.square().sum(1) / 2).clamp_(-50, 0).exp_()


def _penalty(logs: Tensor) -> Tensor:
    """Normal on the common logs, and Student-t on the inputs', so that a few can stand out."""
    common, own = logs.split([len(_PRIOR_LOGS), len(logs) - len(_PRIOR_LOGS)])
    misfits = (common - common.new_tensor(_PRIOR_LOGS)) / common.new_tensor(_PRIOR_SDS)
    sd = (_SPREAD * own.detach().std(correction=0)).clamp(_WEIGHT_SD, 3)
    return misfits.square().sum() / 2 + 2 * (own.square() / (3 * sd**2)).log1p().sum()


class LocalGP:
    """The exact posterior for given hyperparameters, and the gradient that improves them."""

    def __init__(self, rows: Rows, geometry: Geometry, logs: Tensor) -> None:
        self.rows = rows
        with torch.enable_grad():
            logs = logs.detach().requires_grad_()
            # About the centre, where the fitted slope is always zero, no slope would be expected.
            embed = Embedding.of(logs, geometry, rows.X.mean(0))
            F, Z = embed(rows.X)
            single = logs[NUGGET].exp() + logs[FAR_NUGGET].exp() * rows.far.square()
            noise = single - rows.repeated * single.clamp_max(rows.averaged) + rows.known
            seeds = rows.streams * embed.scales[SEEDS]
            parts = torch.cat([F, seeds], 1), Z, embed.smooth_variance, noise
            penalty = _penalty(logs)
        self.embed = Embedding.of(logs.detach(), geometry, embed.origin)
        self.single, self._F = single.detach(), F.detach()
        linear, self._Z, self._variance, self.noise = (part.detach() for part in parts)
        R = _correlation(self._Z, self._Z)
        K = torch.addmm(R, linear, linear.T, beta=float(self._variance)).add_(_CONSTANT_VARIANCE)
        K.diagonal().mul_(1 + (1e-11 if K.dtype == torch.double else 1e-5)).add_(self.noise)
        self._root = psd_safe_cholesky(K, max_tries=8)
        W = torch.cholesky_inverse(self._root).T
        self.alpha, self.precision = torch.cholesky_solve(rows.Y, self._root), W.diagonal().clone()
        self._coefficients = self._F.T @ self.alpha
        self._smooth_alpha = self._variance * self.alpha
        self._constant = _CONSTANT_VARIANCE * self.alpha.sum(0)
        self._offsets = seeds.detach() @ (seeds.detach().T @ self.alpha)

        W.addmm_(self.alpha, self.alpha.T, beta=rows.Y.shape[1], alpha=-1)  # twice d loss / d K
        by_linear, by_noise = W @ linear, W.diagonal() / 2
        pulls = W.mul_(R).sum(1, keepdim=True)
        by_Z = self._variance * (W @ self._Z - pulls * self._Z)
        slopes = by_linear, by_Z, pulls.sum() / 2, by_noise, torch.ones_like(penalty)
        (self.gradient,) = torch.autograd.grad([*parts, penalty], logs, slopes)

    @property
    def loss(self) -> float:
        """The negative log marginal likelihood, less a constant."""
        volume = self.rows.Y.shape[1] * self._root.diagonal().log().sum()
        return float((self.rows.Y * self.alpha).sum() / 2 + volume)

    @property
    def misses(self) -> Tensor:
        """Each row's values, less what the other rows predict for it."""
        return self.alpha / self.precision[:, None]

    @property
    def fitted(self) -> Tensor:
        """The posterior mean at the rows, without the offsets of their common seeds."""
        return self.rows.Y - self.noise[:, None] * self.alpha - self._offsets

    def mean(self, X: Tensor) -> Tensor:
        F, Z = self.embed(X)
        halves = Z.square().sum(1, keepdim=True) + self._Z.square().sum(1)
        R = torch.addmm(halves, Z, self._Z.T, beta=-0.5).clamp_min(-50).exp()
        return F @ self._coefficients + R @ self._smooth_alpha + self._constant

    def variance(self, X: Tensor) -> Tensor:
        F, Z = self.embed(X)
        cross = F @ self._F.T + self._variance * _correlation(Z, self._Z) + _CONSTANT_VARIANCE
        explained = torch.linalg.solve_triangular(self._root, cross.T, upper=False).square().sum(0)
        prior = F.square().sum(1) + self._variance + _CONSTANT_VARIANCE
        return (prior - explained).clamp_min(0)

    def curvature(self, x: Tensor) -> Tensor:
        """The Hessian of the first column's smooth part and bowl, in the turned coordinates."""
        gaps, scales = self._Z - self.embed(x[None])[1], self.embed.scales
        terms = (-0.5 * gaps.square().sum(1)).exp() * self._smooth_alpha[:, 0] / scales[LENGTH] ** 4
        hessian = (gaps.T * terms) @ gaps
        hessian.diagonal().add_(2 * scales[BOWL] * self._coefficients[len(x), 0] - terms.sum())
        return hessian
