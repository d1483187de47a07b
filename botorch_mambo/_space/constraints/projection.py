"""Moving a batch of points onto linear rows inside a box."""

from typing import NamedTuple

import numpy as np

_NEWTON_STEPS = 80
_LEAST_DAMPING = 1e-10


class Rows(NamedTuple):
    """A point moved by `v` has `excess + slopes @ v`, which must be at most, or `equal` to, zero.

    `slopes` is `n x m x d`, or `1 x m x d` if the points share it. Inequalities aim `margin`
    inside, so that rounding leaves them true.
    """

    slopes: np.ndarray
    excess: np.ndarray
    margin: np.ndarray
    equal: np.ndarray

    def of(self, points: np.ndarray) -> "Rows":
        return Rows(
            share_of(self.slopes, points), self.excess[points], self.margin[points], self.equal
        )

    def moved(self, by: np.ndarray) -> "Rows":
        return self._replace(excess=self.excess + _times(self.slopes, by))


def share_of(batch: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The entries of these points, or the one entry that all points share."""
    return batch if len(batch) == 1 else batch[points]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[..., None])[..., 0]


def project(
    X: np.ndarray, rows: Rows, scale: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The nearest points that meet the rows, in units of `scale`; a scale of zero holds an input.

    Where there is no such point the result is merely inside the box.
    """
    slopes = rows.slopes * scale[:, None]
    norms = np.linalg.norm(slopes, axis=-1)
    weights = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    margin = weights * rows.margin
    excess = weights * rows.excess + margin * ~rows.equal
    unit = np.where(scale > 0, scale, np.inf)
    down, up = (low - X) / unit, (high - X) / unit
    scaled = Rows(slopes * weights[..., None], excess, margin, rows.equal)
    move = _shortest_move(scaled, down, up)
    ends = np.where(move <= down, low, np.where(move >= up, high, X + scale * move))
    return np.where(scale > 0, ends, X)


def _shortest_move(rows: Rows, down: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Damped Newton steps on the dual, which has a variable for each row and none for the box."""

    def evaluate(rows: Rows, multipliers: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, ...]:
        pull = -_times(rows.slopes.swapaxes(1, 2), multipliers)
        move = pull.clip(down[points], up[points])
        left = rows.moved(move).excess
        return move, move == pull, left, (move**2).sum(1) / 2 + (multipliers * left).sum(1)

    points = np.arange(len(down))
    multipliers, damping = np.zeros_like(rows.excess), np.full(len(down), 1e-4)
    # The dual passes the longest move in the box only if no move meets the rows.
    ceiling = np.maximum(down**2, up**2).sum(1) / 2
    move, loose, left, dual = evaluate(rows, multipliers, points)
    for _ in range(_NEWTON_STEPS):
        own, current, rest = rows.of(points), multipliers[points], left[points]
        met = np.where(
            own.equal, np.abs(rest) <= 1e-4 * own.margin + 1e-16, rest <= 1.001 * own.margin
        )
        tight = own.equal | (current == 0) | (rest >= -1e-6)
        going = ~(met & tight).all(1) & (dual[points] <= ceiling[points])
        if not going.any():
            break
        points, own, current, rest = points[going], own.of(going), current[going], rest[going]
        trial = current + _newton_step(own, current, rest, loose[points], damping[points])
        trial = np.where(own.equal, trial, trial.clip(0))
        found = evaluate(own, trial, points)
        better = found[-1] >= dual[points] * (1 - 1e-12)
        for kept, new in zip((multipliers, move, loose, left, dual), (trial, *found), strict=True):
            kept[points[better]] = new[better]
        damping[points] = (damping[points] * np.where(better, 0.1, 30)).clip(_LEAST_DAMPING)
    return move


def _newton_step(
    rows: Rows, multipliers: np.ndarray, left: np.ndarray, loose: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    working = rows.equal | (multipliers > 0) | (left > 0)
    # Each point solves for its own working rows, which are often few of the many.
    chosen = np.argsort(~working, axis=1, kind="stable")[:, : working.sum(1).max()]
    used = np.take_along_axis(working, chosen, 1)
    owner = np.arange(len(chosen))[:, None] % len(rows.slopes)
    slopes = rows.slopes[owner, chosen] * used[..., None] * loose[:, None]
    curvature = slopes @ slopes.swapaxes(1, 2) + damping[:, None, None] * np.eye(used.shape[1])
    gradient = np.take_along_axis(left, chosen, 1) * used
    step = np.zeros_like(multipliers)
    np.put_along_axis(step, chosen, np.linalg.solve(curvature, gradient[..., None])[..., 0], 1)
    return step
