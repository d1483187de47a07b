"""Rounding a batch of points to whole numbers and steps that still meet linear rows."""

import numpy as np

from botorch_mambo._space.box import Box
from botorch_mambo._space.constraints.projection import Rows, share_of

_EXTRA_MOVES = 60


class Rounding:
    """Rounds the gridded inputs of `X`, and then moves them up or down by a step at a time."""

    def __init__(self, X: np.ndarray, rows: Rows, box: Box) -> None:
        whole = box.gridded & box.free
        self.X = np.where(whole, box.on_grid(X), X)
        columns = np.flatnonzero(whole)
        units = np.where(whole, box.spacing, box.high - box.low)
        norms = np.linalg.norm(rows.slopes * units, axis=-1) + 1e-100
        # A row that real inputs can still mend matters far less than one that they cannot.
        norms *= np.where(rows.slopes[..., box.ordered & ~whole].any(-1), 1e3, 1)
        self._excess = rows.moved(self.X - X).excess / norms
        self._tolerance, self._equal = 1e-2 * rows.margin / norms, rows.equal
        slopes = ((rows.slopes * units)[..., columns] / norms[..., None]).swapaxes(1, 2)
        # Each input has two moves: up in the first half of these, and down in the second.
        self._effects = np.concatenate([slopes, -slopes], axis=1)
        self._inputs, self._signs = np.tile(columns, 2), np.repeat([1.0, -1.0], len(columns))
        self._spacing = box.spacing[self._inputs]
        self._moves = self._signs * self._spacing
        # Sums of steps are not exact.
        self._low = box.low[self._inputs] - self._spacing / 2
        self._high = box.high[self._inputs] + self._spacing / 2

    def _harm(self, excess: np.ndarray) -> np.ndarray:
        return np.where(self._equal, np.abs(excess), excess.clip(0))

    def _judge(self, points: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each move, the harm that it mends, and how much further from `target` it leads."""
        now, here = self._excess[points], self.X[points][:, self._inputs]
        after = self._harm(now[:, None] + share_of(self._effects, points))
        gain = self._harm(now).sum(1)[:, None] - after.sum(2)
        gain[(here + self._moves < self._low) | (here + self._moves > self._high)] = -np.inf
        return gain, 1 + 2 * self._signs * (here - target[points][:, self._inputs]) / self._spacing

    def _make(self, points: np.ndarray, moves: np.ndarray) -> None:
        self.X[points, self._inputs[moves]] += self._moves[moves]
        self._excess[points] += self._effects[points % len(self._effects), moves]

    def mend(self, target: np.ndarray, roam: bool) -> None:
        """Make the moves that mend most for their distance from `target`.

        With `roam`, a point that no move helps takes the least harmful, since an equality may need
        several moves at once.
        """
        points, count = np.arange(len(self.X)), len(self._inputs)
        barred = np.zeros((len(points), count), dtype=bool)
        for _ in range(_EXTRA_MOVES + count // 2):
            points = points[(self._harm(self._excess[points]) > self._tolerance[points]).any(1)]
            if not len(points):
                return
            gain, distance = self._judge(points, target)
            gain[barred[points]] = -np.inf
            helped = gain.max(1) > 1e-9
            worth = np.where(gain > 1e-9, gain / distance.clip(1e-3), 0)
            completes = gain >= self._harm(self._excess[points]).sum(1)[:, None] * (1 - 1e-9)
            worth = np.where(completes.any(1, keepdims=True), worth * completes, worth)
            moves = np.where(helped, worth.argmax(1), (gain - 1e-6 * distance).argmax(1))
            moving = np.isfinite(gain.max(1)) if roam else helped
            points, moves = points[moving], moves[moving]
            self._make(points, moves)
            barred[points, (moves + count // 2) % count] = True  # never straight back

    def use_slack(self, target: np.ndarray) -> None:
        """Move towards `target` where that harms nothing: many small values all round to zero."""
        points = np.arange(len(self.X))
        for _ in range(len(self._inputs) // 2):
            gain, distance = self._judge(points, target)
            distance[gain < -1e-9] = 0
            moving = distance.min(1) < 0
            points = points[moving]
            if not len(points):
                return
            self._make(points, distance.argmin(1)[moving])
