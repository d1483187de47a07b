"""The sample means in the history of a run with several objectives."""

import numpy as np

from botorch_mambo.loop import ParetoResult
from botorch_mambo.loop._results.front import limits_of
from botorch_mambo.loop._results.history import is_stale


class ObservedMeans:
    """`signs` turn the objectives into losses."""

    def __init__(self, result: ParetoResult) -> None:
        self.signs = np.array(
            [1 if way == "minimize" else -1 for way in result.objectives.values()]
        )
        limits = limits_of(result)
        names = [*result.objectives, *limits]
        rows = [[e.metrics.get(name, [np.nan])[0] for name in names] for e in result.history]
        self._values = np.array(rows, dtype=float)
        self._values[[np.isnan(e.value) or is_stale(e) for e in result.history]] = np.nan
        self._points = np.array([e.point for e in result.history])
        self._low, self._high = np.array([*limits.values()]).reshape(-1, 2).T

    def after(self, calls: int) -> tuple[np.ndarray, np.ndarray]:
        """For each point with a value by then: its means, and whether it is within the limits."""
        valid = np.isfinite(self._values[:calls, 0])
        values, points = self._values[:calls][valid], self._points[:calls][valid]
        _, point = np.unique(points, return_inverse=True)
        sums = [np.bincount(point, np.nan_to_num(column)) for column in values.T]
        counts = [np.bincount(point, np.isfinite(column)) for column in values.T]
        with np.errstate(invalid="ignore"):  # A point may lack a limited metric.
            means, limited = np.split(np.divide(sums, counts).T, [len(self.signs)], axis=1)
        is_outside = np.isnan(limited) | (limited < self._low) | (limited > self._high)
        return means, ~is_outside.any(1)
