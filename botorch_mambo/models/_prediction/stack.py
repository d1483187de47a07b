"""The posterior of small aggregates in few operations, where their number sets the time.

Submodels of one kind, from any of the outputs, are stacked into a batch of size `s`. Results are
those of `Aggregate`, which serves every case that this leaves out.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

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
from botorch_mambo.models._submodels.trend import pull_back_trend, trend_features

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


class _Joint(NamedTuple):
    """One batch's share of a joint posterior at `b x q` points, and what its gradient needs.

    Attributes:
        mean: `outputs x bq`.
        covariance: `outputs x bqq`.
        slope: That of the correlations with the rows, `s x bq x n`.
        own_slope: That of the correlations among the points, `s x b x q x q`.
        features: The trend's, `bq x p`.
    """

    mean: Tensor
    covariance: Tensor
    Z: Tensor
    factor: Tensor
    slope: Tensor
    own_slope: Tensor | None
    features: Tensor | None


class _Batch:
    """Terms with the same kernel, number of rows and form of embedding, and a trend or none."""

    def __init__(self, terms: Sequence[Term], outputs: int, d: int) -> None:
        fitted = [term.submodel.hyperparameters for term in terms]
        self._embedding, self._kernel = fitted[0].embedding, fitted[0].kernel
        rows, roots, alphas = zip(*(term.submodel.with_added_rows() for term in terms), strict=True)
        self._Z, self._root = _padded([each.Z for each in rows]), torch.stack(roots)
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
        self._mean_by_cross = self._on_mean[0, :, None, None] * self._alpha
        self._variance_by_solved = -2 * self._on_covariance[0, :, None, None]
        widest, self._has_trend = max(self._Z.shape[1:]), fitted[0].trend is not None
        if self._has_trend:
            scales = torch.stack([each.trend.scales(d) for each in fitted if each.trend])[:, None]
            # The first basis function is the constant.
            self._trend_rows = torch.stack([each.basis[:, 1:] for each in rows]) * scales
            self._trend_variances, widest = scales.square(), max(widest, scales.shape[-1])
        self.width = len(terms) * widest

    def _embed(self, U: Tensor) -> Tensor:
        if self._embedding.is_projection:
            return U.expand(len(self._map), -1, -1).bmm(self._map)
        return self._embedding.features(U) * self._map

    def _pull_back(self, U: Tensor, by_Z: Tensor, by_features: Tensor | None) -> Tensor:
        """From `c` sets of derivatives, as `s x cb x k`, to their sums' in `U`, as `c x b x d`."""
        sets = (-1, len(U))
        if self._embedding.is_projection:
            by_U = by_Z.bmm(self._map.mT).sum(0).unflatten(0, sets)
        else:
            by_U = self._embedding.pull_back(U, (by_Z * self._map).sum(0).unflatten(0, sets))
        if by_features is None:
            return by_U
        return by_U + pull_back_trend(U, by_features.sum(0).unflatten(0, sets))

    def _correlations(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        """With their slopes, unless autograd is to take the gradient."""
        if squared.requires_grad:
            return correlation(self._kernel, squared), squared
        return correlation_and_slope(self._kernel, squared)

    def joint(self, U: Tensor, q: int) -> _Joint:
        """At `bq x d` points."""
        Z, features = self._embed(U), trend_features(U) if self._has_trend else None
        norms = Z.square().sum(-1, keepdim=True) + self._norms
        R, slope = self._correlations(norms.baddbmm_(Z, self._Z.mT, alpha=-2))
        cross = torch.addcmul(self._one, R, self._variance)
        if features is not None:
            cross.baddbmm_(features.expand(len(Z), -1, -1), self._trend_rows.mT)
        factor = torch.linalg.solve_triangular(self._root, cross.mT, upper=False).mT
        mean = self._on_mean.mm(self._alpha.bmm(cross.mT)[:, 0])
        if q == 1:
            variance = self._prior - torch.linalg.vecdot(factor, factor)
            if features is not None:
                variance = variance.addmm(self._trend_variances[:, 0], features.square().T)
            covariance = self._on_covariance.mm(variance.clamp_min(self._least))
            return _Joint(mean, covariance, Z, factor, slope, None, features)
        own_Z, own_factor = Z.unflatten(1, (-1, q)), factor.unflatten(1, (-1, q))
        R, own_slope = self._correlations(squared_distances(own_Z, own_Z))
        covariance = torch.addcmul(1 - own_factor @ own_factor.mT, R, self._variance[..., None])
        if features is not None:
            weighted = (features * self._trend_variances).unflatten(1, (-1, q))
            covariance = covariance + weighted @ features.unflatten(0, (-1, q)).mT
        covariance = self._on_covariance.mm(covariance.flatten(1))
        return _Joint(mean, covariance, Z, factor, slope, own_slope, features)

    def _solved(self, factor: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root.mT, factor.mT, upper=True).mT

    def _toward_rows(self, Z: Tensor, shares: Tensor) -> Tensor:
        """A correlation's gradient is its slope times the difference from the point to the row."""
        return torch.addcmul(shares.bmm(self._Z), shares.sum(-1, keepdim=True), Z, value=-1)

    def gradient(self, U: Tensor, at: _Joint, by_mean: Tensor, by_covariance: Tensor) -> Tensor:
        """In `U`, from a loss's derivatives in `at`'s mean and, made symmetric, its covariance."""
        s, bq, q = *at.Z.shape[:2], by_covariance.shape[1] // len(U)
        by_own = self._on_covariance.T.mm(by_covariance).view(s, -1, q, q)

        def mixed(weights: Tensor, values: Tensor) -> Tensor:
            return (weights @ values.unflatten(1, (-1, q))).view(s, bq, -1)

        by_cross = self._on_mean.T.mm(by_mean).unsqueeze(-1) * self._alpha
        by_cross = by_cross - self._solved(mixed(by_own, at.factor))
        by_Z, by_features = self._toward_rows(at.Z, by_cross * at.slope), None
        if at.own_slope is not None:
            shares = by_own * at.own_slope
            totals = shares.sum(-1).view(s, bq, 1)
            by_Z = torch.addcmul(by_Z + mixed(shares, at.Z), totals, at.Z, value=-1)
        if at.features is not None:
            by_features = mixed(by_own, at.features * self._trend_variances)
            by_features = by_features.baddbmm(by_cross, self._trend_rows)
        return self._pull_back(U, by_Z * self._variance, by_features)[0]

    def marginals(self, U: Tensor) -> tuple[Tensor, ...]:
        """The `1 x b` means and variances of the only output, and their `2 x b x d` gradients."""
        at, by_features = self.joint(U, 1), None
        of_variance = self._solved(at.factor).mul_(self._variance_by_solved)
        by_cross = torch.stack([self._mean_by_cross.expand_as(of_variance), of_variance], 1)
        if at.features is not None:
            by_features = by_cross.flatten(1, 2).bmm(self._trend_rows)
            weights = self._trend_variances * self._variance_by_solved
            by_features[:, len(U) :].addcmul_(at.features, weights, value=-1)
        shares = by_cross.mul_(at.slope[:, None]).flatten(1, 2)
        by_Z = self._toward_rows(torch.cat([at.Z, at.Z], 1), shares).mul_(self._variance)
        return at.mean, at.covariance, self._pull_back(U, by_Z, by_features)


class _ClosedFormJoint(torch.autograd.Function):
    """The sum of the batches' shares. Its backward pass takes fewer operations than autograd's."""

    @staticmethod
    def forward(context: Any, U: Tensor, q: int, batches: list[_Batch]) -> tuple[Tensor, Tensor]:
        context.save_for_backward(U)
        context.q, context.batches = q, batches
        context.shares = [each.joint(U, q) for each in batches]
        return _summed(context.shares)

    @staticmethod
    def backward(context: Any, by_mean: Tensor, by_covariance: Tensor) -> tuple[Any, ...]:
        (U,), q, batches = context.saved_tensors, context.q, context.batches
        if torch.is_grad_enabled():  # A second derivative is wanted, which autograd must follow.
            moments = _summed([each.joint(U, q) for each in batches])
            found = torch.autograd.grad(moments, U, (by_mean, by_covariance), create_graph=True)
            return *found, None, None
        blocks = by_covariance.reshape(len(by_mean), -1, q, q)
        symmetric = (blocks + blocks.mT).flatten(1)
        pairs = zip(batches, context.shares, strict=True)
        first, *others = (each.gradient(U, at, by_mean, symmetric) for each, at in pairs)
        return sum(others, first), None, None


def _summed(shares: Sequence[_Joint]) -> tuple[Tensor, Tensor]:
    # Adding even a single share to zero keeps the results apart from what the backward pass holds.
    means, covariances = zip(*(each[:2] for each in shares), strict=True)
    return sum(means[1:], means[0] + 0), sum(covariances[1:], covariances[0] + 0)


def _padded(matrices: Sequence[Tensor]) -> Tensor:
    """Columns of zeros change no distance."""
    width = max(each.shape[1] for each in matrices)
    return torch.stack([pad(each, (0, width - each.shape[1])) for each in matrices])


def _kind(submodel: Submodel, d: int) -> Hashable:
    hyperparameters = submodel.hyperparameters
    form, has_trend = hyperparameters.embedding.form(d), hyperparameters.trend is not None
    return hyperparameters.kernel, len(submodel), form, has_trend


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
        if U.requires_grad:
            mean, covariance = _ClosedFormJoint.apply(U, q, self._batches)
        else:
            mean, covariance = _summed([each.joint(U, q) for each in self._batches])
        return mean + self._y_mean, covariance

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `batch_shape x outputs x q` means, and their covariances within each output."""
        *batch, q, d = X.shape
        X, step = X.reshape(-1, q, d), max(1, self._most_points // q)
        if len(X) <= step:
            mean, covariance = self._joint(X)
        else:
            parts = map(self._joint, X.split(step))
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
