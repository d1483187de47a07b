"""The posterior of small aggregates in few operations, where their number sets the time.

Submodels of one kind, from any of the outputs, are stacked into a batch of size `s`. Results are
those of `Aggregate`, which serves every case that this leaves out.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_mambo.models._scaling import Scaling
from botorch_mambo.models._submodels.kernels import (
    correlation,
    correlation_and_slope,
    squared_distances,
)
from botorch_mambo.models._submodels.submodel import CHUNK_ELEMENTS, Submodel

MOST_STACKED_ROWS = 600  # Beyond this the arithmetic sets the time, and the copies take memory.


class Term(NamedTuple):
    """A submodel with a constant basis, and its factors in one output's mean and covariance."""

    submodel: Submodel
    output: int
    on_mean: Tensor
    on_covariance: Tensor


class Marginals(NamedTuple):
    """The `b` posterior means and variances, and their `b x d` gradients."""

    mean: Tensor
    variance: Tensor
    mean_gradient: Tensor
    variance_gradient: Tensor


class _Batch:
    """Terms with the same kernel, number of rows and form of embedding."""

    def __init__(self, terms: Sequence[Term], outputs: int, d: int) -> None:
        fitted = [term.submodel.hyperparameters for term in terms]
        self._embedding, self._kernel = fitted[0].embedding, fitted[0].kernel
        Z, roots, alphas = zip(*(term.submodel.with_added_rows() for term in terms), strict=True)
        self._Z, self._root = _padded(Z), torch.stack(roots)
        self._norms, self._alpha = self._Z.square().sum(-1)[:, None], torch.stack(alphas)[:, None]
        self._variance = torch.stack([each.variance for each in fitted]).view(-1, 1, 1)
        self._least = torch.finfo(self._Z.dtype).eps * self._variance[..., 0]
        self._one, self._prior = self._variance.new_ones(()), self._variance[..., 0] + 1
        if self._embedding.is_projection:
            self._map = _padded([each.embedding.matrix(d) for each in fitted])
        else:
            self._map = torch.stack([each.embedding.current_scales for each in fitted])[:, None]
        owners = self._Z.new_tensor([[term.output == i for term in terms] for i in range(outputs)])
        self._on_mean = owners * torch.stack([term.on_mean for term in terms])
        self._on_covariance = owners * torch.stack([term.on_covariance for term in terms])
        self._mean_by_R = self._on_mean[0, :, None, None] * self._variance * self._alpha
        self._variance_by_R = -2 * self._on_covariance[0, :, None, None] * self._variance
        self.width = len(terms) * max(self._Z.shape[1:])

    def _embed(self, U: Tensor) -> Tensor:
        if self._embedding.is_projection:
            return U.expand(len(self._map), -1, -1).bmm(self._map)
        return self._embedding.features(U) * self._map

    def _pull_back(self, U: Tensor, by_Z: Tensor) -> Tensor:
        """From `s x 2b x k` derivatives to their sum's in `U`, as `2 x b x d`."""
        if self._embedding.is_projection:
            return by_Z.bmm(self._map.mT).sum(0).unflatten(0, (2, -1))
        return self._embedding.pull_back(U, by_Z.mul_(self._map).sum(0).unflatten(0, (2, -1)))

    def _squared_distances(self, Z: Tensor) -> Tensor:
        norms = Z.square().sum(-1, keepdim=True) + self._norms
        return norms.baddbmm_(Z, self._Z.mT, alpha=-2)

    def _given_rows(self, R: Tensor) -> tuple[Tensor, Tensor]:
        """From correlations with the rows, the `outputs x b` means and `s x b x n` factors."""
        cross = torch.addcmul(self._one, R, self._variance)
        factor = torch.linalg.solve_triangular(self._root, cross.mT, upper=False).mT
        return self._on_mean.mm(self._alpha.bmm(cross.mT)[:, 0]), factor

    def _variances(self, factor: Tensor) -> Tensor:
        variance = self._prior - torch.linalg.vecdot(factor, factor)
        return self._on_covariance.mm(variance.clamp_min(self._least))

    def joint(self, U: Tensor, q: int) -> tuple[Tensor, Tensor]:
        """For `bq x d` points, the `outputs x bq` means and `outputs x bqq` covariances."""
        Z = self._embed(U)
        mean, factor = self._given_rows(correlation(self._kernel, self._squared_distances(Z)))
        if q == 1:
            return mean, self._variances(factor)
        Z, factor = Z.unflatten(1, (-1, q)), factor.unflatten(1, (-1, q))
        R = correlation(self._kernel, squared_distances(Z, Z))
        covariance = torch.addcmul(1 - factor @ factor.mT, R, self._variance[..., None])
        return mean, self._on_covariance @ covariance.flatten(1)

    def marginals(self, U: Tensor) -> tuple[Tensor, ...]:
        """The `1 x b` means and variances of the only output, and their `2 x b x d` gradients."""
        Z = self._embed(U)
        R, slope = correlation_and_slope(self._kernel, self._squared_distances(Z))
        mean, factor = self._given_rows(R)
        solved = torch.linalg.solve_triangular(self._root.mT, factor.mT, upper=True).mT
        # A correlation's gradient is `slope` times the difference from the point to the row.
        shares = torch.cat(
            [slope * self._mean_by_R, solved.mul_(slope).mul_(self._variance_by_R)], 1
        )
        totals = shares.sum(-1, keepdim=True)
        by_Z = shares.bmm(self._Z).addcmul_(totals, torch.cat([Z, Z], 1), value=-1)
        return mean, self._variances(factor), self._pull_back(U, by_Z)


def _padded(matrices: Sequence[Tensor]) -> Tensor:
    """Columns of zeros change no distance."""
    width = max(each.shape[1] for each in matrices)
    return torch.stack([pad(each, (0, width - each.shape[1])) for each in matrices])


def _kind(submodel: Submodel, d: int) -> Hashable:
    hyperparameters = submodel.hyperparameters
    return hyperparameters.kernel, len(submodel), hyperparameters.embedding.form(d)


class Stack:
    """The `terms` of outputs whose `scalings` agree on the inputs."""

    def __init__(self, terms: Sequence[Term], scalings: Sequence[Scaling]) -> None:
        self._centre, self._width = scalings[0].centre, scalings[0].width
        self._y_mean, d = torch.stack([each.y_mean for each in scalings])[:, None], len(self._width)
        kinds: dict[Hashable, list[Term]] = {}
        for term in terms:
            kinds.setdefault(_kind(term.submodel, d), []).append(term)
        self._batches = [_Batch(each, len(scalings), d) for each in kinds.values()]
        self._most_points = CHUNK_ELEMENTS // max(d, *(each.width for each in self._batches))

    def _joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        U, q = (X.flatten(0, 1) - self._centre) / self._width, X.shape[1]
        means, covariances = zip(*(each.joint(U, q) for each in self._batches), strict=True)
        return sum(means, self._y_mean), sum(covariances[1:], covariances[0])

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `batch_shape x outputs x q` means, and their covariances within each output."""
        *batch, q, d = X.shape
        parts = map(self._joint, X.reshape(-1, q, d).split(max(1, self._most_points // q)))
        mean, covariance = (torch.cat(column, 1) for column in zip(*parts, strict=True))
        mean, covariance = mean.view(-1, *batch, q), covariance.view(-1, *batch, q, q)
        return mean.movedim(0, -2), covariance.movedim(0, -3)

    @torch.no_grad()
    def marginals(self, X: Tensor) -> Marginals:
        """Of the only output at `b x d` points, with gradients in closed form."""
        if len(X) > max(1, self._most_points):
            parts = map(self.marginals, X.split(max(1, self._most_points)))
            return Marginals(*map(torch.cat, zip(*parts, strict=True)))
        U = (X - self._centre) / self._width
        columns = zip(*(each.marginals(U) for each in self._batches), strict=True)
        mean, variance, gradients = (sum(each[1:], each[0]) for each in columns)
        return Marginals((mean + self._y_mean)[0], variance[0], *(gradients / self._width))
