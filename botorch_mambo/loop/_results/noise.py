"""The noise of one call at the answer, from the calls at and around it.

A few calls can agree by chance, so those at the nearest points count too. Noise often grows with
the objective, so a point counts less the more its value exceeds the answer's. All constants are
tuned.
"""

from typing import NamedTuple

import numpy as np
import torch

from botorch_mambo.acquisition._dataset import Noise
from botorch_mambo.acquisition._region.fit import LocalFit, to_array

_NEAREST, _FURTHEST = 12, 30  # The weights of points fall from the first rank to the second.
_CONSIDERED = 200  # Rare events are sought among this many points.
_SIMILAR = 3.0  # A point this many deviations above the answer has a quarter of the weight.
_RESIDUAL_FREEDOM = 2  # The model's residuals also hold its own errors, so they count for little.
_SPIKE = 6.0  # A value this many deviations from what was expected is a rare event.
_EDGE = 0.05  # This share of an input's range counts as being at its bound.
_MEDIAN_SQUARE = 0.455  # This is the median of a squared standard normal variable.


class Around(NamedTuple):
    """The rows nearest to the answer's, nearest first. `predicted` is NaN outside the local GP."""

    X: torch.Tensor
    counts: np.ndarray
    means: np.ndarray
    lowest: np.ndarray
    squares: np.ndarray
    freedom: np.ndarray
    predicted: np.ndarray


def left_out_predictions(fit: LocalFit, output: int = 0) -> np.ndarray:
    """An output at each of `fit.rows`, as the other rows predict it."""
    gp, outputs, warps = next(model for model in fit.models if output in model.outputs)
    column = outputs.tolist().index(output)
    return warps[column].invert(to_array((gp.rows.Y - gp.leave_one_out_residuals)[:, column]))


def _around(fit: LocalFit, output: int, row: int) -> Around:
    dataset, calls = fit.dataset, fit.dataset.outputs[output]
    usable = (calls.counts > 0) & ~calls.is_penalty & (dataset.objective.means <= dataset.ceiling)
    usable[row] = False
    distances = to_array(fit.metric.squared_norms(dataset.X - dataset.X[row]))
    rows = np.flatnonzero(usable)[distances[usable].argsort(kind="stable")[:_CONSIDERED]]
    predicted = np.full(len(dataset), np.nan)
    predicted[fit.rows] = left_out_predictions(fit, output)
    columns = calls.counts, calls.means, calls.lowest, calls.squares, calls.freedom, predicted
    return Around(dataset.X[rows], *(column[rows] for column in columns))


def noise_near(fit: LocalFit, output: int, row: int, own: np.ndarray, overall: float) -> Noise:
    """What is known of an output's noise at a row, apart from the values `own` that measure it.

    `overall` is the search's estimate of the variance, which serves if nothing nearer is known.
    """
    calls, near, own = fit.dataset.outputs[output], _around(fit, output, row), own[~np.isnan(own)]
    if not len(own) or not len(near.X):
        return Noise(overall, 1)
    level, own_freedom = own.mean(), len(own) - 1
    own_squares = np.square(own - level).sum()
    residuals = (near.counts * np.square(near.means - near.predicted))[:_NEAREST]
    residuals = residuals[~np.isnan(residuals)]
    typical = np.median(residuals) / _MEDIAN_SQUARE if len(residuals) else overall
    rough = typical  # This first guess of the variance says which points resemble the answer.
    if own_squares:
        rough = np.clip(typical, own_squares / own_freedom, 9 * own_squares / own_freedom)

    weights = _weights(near.means - level, rough, is_objective=output == 0)
    squares = weights @ near.squares + max(calls.squares[row] - own_squares, 0)
    freedom = weights @ near.freedom + max(calls.freedom[row] - own_freedom, 0)
    scatter = residuals.mean() if len(residuals) else overall
    repeated = Noise(overall, fit.dataset.noises[output].freedom)
    if (repeats := freedom + own_freedom) >= 2:
        repeated = Noise((squares + own_squares) / repeats, repeats)
    if repeated.freedom:  # Residuals far above what the repeats allow are the model's errors.
        scatter = min(scatter, repeated.most / 2)
    variance = (squares + _RESIDUAL_FREEDOM * scatter) / (freedom + _RESIDUAL_FREEDOM)
    variance = max(variance, _spike_variance(near, fit.dataset.X[row], level, rough))
    if calls.has_ties and len(calls.levels) > 1:  # Equal counts may just have missed an event.
        variance = max(variance, np.diff(calls.levels).min() ** 2 / (repeats + 2))
    return Noise(float(variance), float(freedom + _RESIDUAL_FREEDOM))


def _weights(heights: np.ndarray, variance: float, is_objective: bool) -> np.ndarray:
    """Of rows in order of distance, whose means exceed the answer's by `heights`."""
    heights = heights.clip(0) if is_objective else heights
    reach = max(_SIMILAR**2 * variance, 1e-300)
    ranks = 1 + np.arange(len(heights))
    nearness = np.where(ranks <= _FURTHEST, np.minimum(1, _NEAREST / ranks), 0)
    return np.square(nearness * reach / (reach + np.square(heights)))


def _spike_variance(near: Around, centre: torch.Tensor, level: float, variance: float) -> float:
    """What rare wild values add to the variance, at points that otherwise resemble the answer.

    The answer's own calls will often have missed such an event, which still moves its mean.
    """
    if len(near.X) < 2:
        return 0.0
    distances = torch.cdist(near.X, near.X).fill_diagonal_(torch.inf)
    neighbours = to_array(distances.topk(min(5, len(near.X) - 1), largest=False).indices)
    heights, is_repeated = np.abs(near.means - level), near.counts > 1
    usual = np.maximum(np.square(np.median(heights[neighbours], 1)), variance)
    usual = np.fmax(usual, np.square(np.where(is_repeated, near.lowest, near.predicted) - level))
    surprises = np.minimum(heights, np.nan_to_num(np.abs(near.means - near.predicted)))
    squares = np.where(is_repeated, near.squares, np.square(surprises))
    is_spike = squares > _SPIKE**2 * usual * np.maximum(near.freedom, 1)
    if not (is_spike & is_repeated).any():
        # No repeat has shown such an event, so a value that a steep slope could explain is not
        # taken for one: among varied neighbours, below a level that repeats confirm, or at a bound.
        confirmed = np.square(near.lowest[is_repeated] - level).max(initial=0)
        is_spike &= (usual < _SPIKE**2 * variance) & (squares > confirmed)
        is_at_bound = torch.minimum(near.X, 1 - near.X) < _EDGE
        is_spike &= ~to_array((is_at_bound & ((near.X - centre).abs() > _EDGE)).any(1))
    if not is_spike.any():
        return 0.0
    would_show = is_spike | (np.median(squares[is_spike]) > _SPIKE**2 * usual)
    return float(squares[is_spike].sum() / near.counts[would_show].sum())
