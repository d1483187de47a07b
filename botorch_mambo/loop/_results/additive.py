"""The objective as a sum of one curve for each input.

    y = c + Σᵢ Σₖ wᵢₖ φₖ(uᵢ) + ε,    wᵢₖ ~ N(0, vᵢ sₖ),    Var ε = a + b h²

`uᵢ` is input i's share of its range, and `h` is a point's fitted height above the best. The
variances `vᵢ` switch off inputs without evidence of an effect, and `sₖ` learns which shapes the
inputs have in common. Noise and interactions both grow away from the optimum, so `b` keeps a few
bad points from being explained by inputs that do nothing. The variances follow MacKay's (1992)
fixed-point update, and Student's t weights discount outliers. All constants are tuned.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from botorch_mambo._space.box import Box

_WAVES = np.arange(2, 7)
_EDGES = np.array([0.03, 0.12])  # Costs often blow up within such a share of a bound.
_SHAPES = 2 + len(_WAVES) + 2 * len(_EDGES)  # The options of a `Choice` have one more.
_UPDATES, _UPDATES_BEFORE_PRUNING = 20, 4
_STUDENT_FREEDOM = 4
_LEAST_ROWS, _MOST_ROWS, _MOST_CELLS = 100, 500, 100_000
_CONSTANT_VARIANCE = 10.0
_DOUBT = 0.1  # An input that seems idle may still have this share of the average variance.


def _curves(shares: np.ndarray) -> np.ndarray:
    """A slope, a bowl, some waves, and a wall at each bound."""
    u = shares.clip(-1, 2)[:, None]
    waves, inside = np.cos(np.pi * u * _WAVES) / _WAVES**2, u.clip(0, 1)
    walls = np.exp(-inside / _EDGES), np.exp((inside - 1) / _EDGES)
    return np.concatenate([u, 4 * np.square(u - 0.5), waves, *walls], 1)


_CURVE_MEANS = _curves((np.arange(64) + 0.5) / 64).mean(0)


class Solution(NamedTuple):
    """For a covariance K of the rows: the features' prior variances, K⁻¹ and K⁻¹ y."""

    prior: np.ndarray
    inverse: np.ndarray
    alpha: np.ndarray


class AdditiveModel:
    """Fitted to `y` at the points `X`, or to a sample of them if they are many."""

    def __init__(self, box: Box, X: np.ndarray, y: np.ndarray) -> None:
        most = int(np.clip(_MOST_CELLS // box.dim, _LEAST_ROWS, _MOST_ROWS))
        if len(y) > most:  # The first points are the most widely spread.
            later = np.linspace(most // 4, len(y) - 1, most - most // 4).astype(int)
            kept = np.concatenate([np.arange(most // 4), later])
            X, y = X[kept], y[kept]
        self._box, self._X, self._origin = box, X, float(np.quantile(y, 0.05))
        self._unit = float(np.quantile(y, 0.9) - self._origin or np.ptp(y) or 1.0)
        self._y = ((y - self._origin) / self._unit).clip(-1e4, 1e4)
        blocks = self._blocks(X)
        self._inputs = np.repeat(np.arange(box.dim), [block.shape[1] for block in blocks])
        position = np.arange(len(self._inputs)) - np.searchsorted(self._inputs, self._inputs)
        self._shapes = np.where(box.categorical[self._inputs], _SHAPES, position)
        self._F = np.concatenate(blocks, 1)
        by_input, by_shape, self._noise = self._learned_variances()
        self._sparse = self._solve(by_input, by_shape, self._noise)
        doubt = _DOUBT * max(by_input.mean(), 1 / box.dim)
        self._cautious = self._solve(by_input + doubt, by_shape, self._noise)

    def _blocks(self, X: np.ndarray) -> list[np.ndarray]:
        shares = self._box.shares(X)
        return [self._features(i, X, shares) for i in range(self._box.dim)]

    def _features(self, i: int, X: np.ndarray, shares: np.ndarray) -> np.ndarray:
        box = self._box
        if not box.free[i]:
            return np.zeros((len(X), 0))
        if box.categorical[i]:
            options = np.arange(box.high[i] + 1)
            return (X[:, i, None] == options) - 1 / len(options)
        return _curves(shares[:, i]) - _CURVE_MEANS

    def _solve(self, by_input: np.ndarray, by_shape: np.ndarray, noise: np.ndarray) -> Solution:
        prior = by_input[self._inputs] * by_shape[self._shapes]
        scaled = self._F * np.sqrt(prior)
        K = scaled @ scaled.T + _CONSTANT_VARIANCE
        K += np.diag(noise + 1e-10 * K.diagonal())
        inverse = cho_solve(cho_factor(K), np.eye(len(K)))
        return Solution(prior, inverse, inverse @ self._y)

    def _learned_variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of the inputs, of the shapes, and of each row's noise."""
        F, y, dim = self._F, self._y, self._box.dim
        by_input, by_shape = np.full(dim, 4 / dim), np.ones(_SHAPES + 1)
        sizes, terms = np.array([0.01, 0.05]), np.stack([np.ones(len(y)), np.square(y.clip(0))])
        inflation = np.ones(len(y))
        for update in range(_UPDATES):
            noise = sizes @ terms
            prior, inverse, alpha = self._solve(by_input, by_shape, noise)
            # Each variance is scaled by what the data use of it, over what they are expected to.
            parts = prior * np.square(alpha @ F), prior * np.einsum("nk,nk->k", inverse @ F, F)
            used, expected = np.array([np.bincount(self._inputs, p, dim) for p in parts], float)
            if update >= _UPDATES_BEFORE_PRUNING:  # An input must earn up to one more parameter.
                expected = expected + expected / (expected + 1)
            by_input = by_input * ((used + 1e-12) / (expected + 1e-12)).clip(0.1, 10)
            used, expected = (np.bincount(self._shapes, part, _SHAPES + 1) for part in parts)
            pull = np.log(by_shape) / 2  # A log-normal prior holds these near 1.
            by_shape = by_shape * (used + 1 + (-pull).clip(0)) / (expected + 1 + pull.clip(0))
            precisions = inverse.diagonal()
            used, expected = sizes * (terms @ alpha**2), sizes * (terms @ precisions)
            sizes = sizes * (used + 0.1) / (expected + 0.1)
            fitted = y - noise * alpha
            heights = (fitted - np.quantile(fitted, 0.02)).clip(0)
            variances = (1 / precisions - noise).clip(0) + noise / inflation
            surprises = np.square(alpha / precisions) / variances
            inflation = (_STUDENT_FREEDOM + surprises) / (_STUDENT_FREEDOM + 1)
            terms = inflation * np.stack([np.ones(len(y)), np.square(heights)])
        return by_input, by_shape, sizes @ terms

    @property
    def left_out_error(self) -> float:
        """The mean squared error of each row's prediction by the others, over the variance."""
        _, inverse, alpha = self._sparse
        return float(np.square(alpha / inverse.diagonal()).mean() / max(self._y.var(), 1e-300))

    def effect_variances(self) -> np.ndarray:
        """The variance of each input's curve, over the part of its range that the rows span."""
        box, (prior, _, alpha) = self._box, self._sparse
        weights, shares = prior * (alpha @ self._F), box.shares(self._X).clip(0, 1)
        low, high = shares.min(0), shares.max(0)
        # The margins give the outermost values of a discrete input their whole cells.
        margin = np.where(box.discrete & ~box.log_scale, box.spacing / box.width.clip(1e-300), 0)
        steps = (np.arange(128)[:, None] + 0.5) / 128
        grid = box.rounded(box.at(low - margin / 2 + steps * (high - low + margin)))
        curves = [block @ weights[self._inputs == i] for i, block in enumerate(self._blocks(grid))]
        return self._unit**2 * np.var(curves, 1)

    def changes(self, i: int, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and deviation of y less its first value, at points that differ in input `i`."""
        prior, inverse, alpha = self._cautious
        features, own = self._features(i, X, self._box.shares(X)), self._inputs == i
        features = features - features[0]
        cross = (features * prior[own]) @ self._F[:, own].T
        variances = np.square(features) @ prior[own] - (cross @ inverse * cross).sum(1)
        return self._unit * (cross @ alpha), self._unit * np.sqrt(variances.clip(0))

    def predict(self, x: np.ndarray) -> tuple[float, float]:
        """The mean and deviation at a point, with the scatter of the rows of most similar value.

        That scatter holds the interactions, which the curves cannot.
        """
        prior, inverse, alpha = self._cautious
        features = np.concatenate(self._blocks(x[None]), 1)[0]
        cross = self._F @ (prior * features) + _CONSTANT_VARIANCE
        mean = cross @ alpha
        variance = np.square(features) @ prior + _CONSTANT_VARIANCE - cross @ inverse @ cross
        similar = np.abs(self._y - self._noise * alpha - mean).argsort()[:8]
        variance = max(variance, 0) + self._noise[similar].mean()
        return self._origin + self._unit * float(mean), self._unit * float(variance) ** 0.5
