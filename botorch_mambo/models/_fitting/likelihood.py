"""The negative log marginal likelihood of a batch of subsets, with its gradient in closed form."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from botorch_mambo._threads import side_by_side
from botorch_mambo.models._fitting.inverses import Inverse
from botorch_mambo.models._scaling import Data
from botorch_mambo.models._submodels.hyperparameters import Embedded, Hyperparameters
from botorch_mambo.models._submodels.kernels import correlation_and_slope
from botorch_mambo.models._submodels.structure import Pairs, Structure
from botorch_mambo.models._submodels.submodel import noisy_root
from botorch_mambo.models._submodels.trend import MEDIANS, TREND_GROUPS, trend_kernels

_CPU_BATCH = 2


def log_likelihood(
    hyperparameters: Hyperparameters, blocks: Data, points: Embedded | None = None
) -> Tensor:
    """The plain form, summed over the subsets, for any kernel and for autograd."""
    points = hyperparameters.embed(blocks) if points is None else points
    K = hyperparameters.prior_covariance(points, points)
    root = noisy_root(K, hyperparameters.noise_of(blocks))
    prior = MultivariateNormal(torch.zeros_like(blocks.y), scale_tril=root, validate_args=False)
    return prior.log_prob(blocks.y).sum()


class NegativeLogLikelihood(NamedTuple):
    """The negative log likelihood, and its derivatives."""

    value: float
    by_variance: float
    by_noise: np.ndarray
    by_scales: np.ndarray
    by_parts: np.ndarray


class Likelihood:
    """Of `b x n` rows, summed over the `b` subsets. A CPU takes as many as its cache holds.

    Only the kinds of `initial`'s embedding, kernel and parts are used, and not their values.
    """

    def __init__(self, initial: Hyperparameters, blocks: Data, inverse: type[Inverse]) -> None:
        count = len(blocks.y)
        step = _CPU_BATCH if blocks.y.device.type == "cpu" else count
        self._cuts = np.arange(step, count, step) * len(blocks)
        self._batches = [
            _Batch(initial, blocks[first : first + step], inverse)
            for first in range(0, count, step)
        ]

    def __call__(
        self, variance: float, noise: np.ndarray, scales: np.ndarray, parts: np.ndarray
    ) -> NegativeLogLikelihood | None:
        """`None` if a covariance cannot be factorised.

        `noise` has a value for each row. `parts` has the structure's `theta`, then the trend's.
        """
        if len(self._batches) == 1:
            return self._batches[0](variance, noise, scales, parts)
        pairs = zip(self._batches, np.split(noise, self._cuts), strict=True)
        found = side_by_side(lambda pair: pair[0](variance, pair[1], scales, parts), pairs)
        if any(each is None for each in found):
            return None
        values, by_variance, by_noise, *by_vectors = zip(*found, strict=True)
        totals = (np.sum(each, 0) for each in by_vectors)
        return NegativeLogLikelihood(
            sum(values), sum(by_variance), np.concatenate(by_noise), *totals
        )


class _Batch:
    """Subsets that are factorised together.

    A call makes one transfer in each direction, and works in matrices that are made once.
    """

    @torch.no_grad()
    def __init__(self, initial: Hyperparameters, blocks: Data, inverse: type[Inverse]) -> None:
        embedding, structure = initial.embedding, initial.structure
        self._embedding, self._kernel = embedding, initial.kernel
        self._structure = None
        if structure is not None:
            self._structure = structure, structure.pairs(blocks.S, blocks.S)
        self._features, self._y = embedding.features(blocks.U), blocks.y.detach().unsqueeze(-1)
        self._fixed = blocks.basis @ blocks.basis.mT
        sizes = [blocks.y.numel(), len(embedding.scales(embedding.values))]
        self._structured = 0 if structure is None else len(structure.theta)
        self._trend_terms = None if initial.trend is None else trend_kernels(blocks.U).flatten(1)
        sizes += [self._structured, 0 if initial.trend is None else TREND_GROUPS]
        self._given = blocks.y.new_empty(sum(sizes))
        noise, self._scales, self._theta, self._trend_variances = self._given.split(sizes)
        self._noise = noise.view_as(blocks.y)
        # One matrix is in turn the covariance, its inverse and the loss's derivative.
        self._matrix = torch.empty_like(self._fixed)
        self._diagonal, self._invert = (
            self._matrix.diagonal(0, -2, -1),
            inverse(self._matrix, self._y),
        )

    def __call__(
        self, variance: float, noise: np.ndarray, scales: np.ndarray, parts: np.ndarray
    ) -> NegativeLogLikelihood | None:
        of_trend = parts[self._structured :]
        trend = np.exp(of_trend) * MEDIANS[: len(of_trend)]
        given = np.concatenate([noise, scales, parts[: self._structured], trend])
        self._given.copy_(torch.from_numpy(given))
        Z = self._embedding.embed(self._features, self._scales)
        norms = Z.square().sum(-1, keepdim=True)
        squared = torch.add(norms, norms.mT).baddbmm_(Z, Z.mT, alpha=-2)
        R, slope = correlation_and_slope(self._kernel, squared)
        if self._structure is None:
            W = torch.add(self._fixed, R, alpha=variance, out=self._matrix)
        else:
            theta, terms = self._structured_terms(*self._structure)
            ordinary, factor, added = R, terms[0].detach(), terms[1].detach()
            R, slope = R * factor, slope * factor
            W = torch.add(self._fixed + added, R, alpha=variance, out=self._matrix)
        if self._trend_terms is not None:
            W.view(-1).addmv_(self._trend_terms.T, self._trend_variances)
        self._diagonal.add_(self._noise)
        totals = self._invert()
        alpha = W.bmm(self._y)
        W.addcmul_(alpha, alpha.mT, value=-1)  # twice the derivative in the covariance
        by_noise, by_variance = self._diagonal.clone().view(-1), W.view(-1).dot(R.view(-1))
        by_parts: list[Tensor] = []
        if self._structure is not None:
            by_parts += torch.autograd.grad(terms, theta, (variance * ordinary * W, W))
        if self._trend_terms is not None:
            by_parts.append(self._trend_terms.mv(W.view(-1)).mul_(self._trend_variances))
        row_sums = W.mul_(slope).sum(-1, keepdim=True)
        by_Z = W.bmm(Z).addcmul_(row_sums, Z, value=-1)
        by_scales = self._embedding.slopes(self._features, by_Z)
        results = [totals, by_variance[None], by_noise, by_scales, *by_parts]
        found = torch.cat(results).cpu().double().numpy()
        half_log_determinant, norm, failed, twice_by_variance = found[:4]
        if failed or not np.isfinite(found).all():
            return None
        value = half_log_determinant + (norm**2 + len(noise) * math.log(2 * math.pi)) / 2
        first, last = 4 + len(noise), 4 + len(noise) + len(scales)
        rows, inputs, in_parts = found[4:first], found[first:last], found[last:]
        return NegativeLogLikelihood(
            value, twice_by_variance / 2, rows / 2, variance * inputs, in_parts / 2
        )

    @torch.enable_grad()
    def _structured_terms(
        self, structure: Structure, pairs: Pairs
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """The structure has few parameters and several forms, so autograd takes its gradient."""
        theta = self._theta.clone().requires_grad_()
        return theta, structure.terms(structure.values(theta), pairs)
