"""From raw calls to the aggregate's rows: warped values, shrunk variances and failures."""

from dataclasses import dataclass, replace

import numpy as np

_PENALTY_GAP = 1e3
_LEAST_LEVELS = 6
BORROWED_FREEDOM = 6  # A few values of a point's own count for little beside the noise around it.


def ceiling_of(values: np.ndarray, spread_out: np.ndarray) -> float:
    """The highest value that is not a penalty, far beyond the whole range of those below it.

    The gap is sought among the values from points that the search did not choose, with the next
    few if those are too alike: a converging search makes gaps of its own among the best values.
    """
    levels = np.unique(spread_out)
    if len(levels) < _LEAST_LEVELS:
        distinct, first = np.unique(values, return_index=True)
        levels = np.union1d(levels, distinct[first.argsort()[:_LEAST_LEVELS]])
    heights = levels - levels[0]
    is_gap = heights[1:] / _PENALTY_GAP > heights[:-1]
    # Two values can lie close together by chance.
    is_gap[: max(len(levels) // 5, min(2, len(levels) - 2), 1)] = False
    top = levels[is_gap.argmax()] if is_gap.any() else levels[-1]
    return float(values[(values - top) / _PENALTY_GAP <= top - values.min()].max())


@dataclass(frozen=True)
class Warp:
    """Linear up to `knee` and logarithmic beyond it, so that bad regions do not set the scale."""

    knee: float
    scale: float
    ceiling: float = np.inf
    bends: bool = False

    @classmethod
    def of(cls, values: np.ndarray, spread_out: np.ndarray, bends: bool) -> "Warp":
        """`spread_out` holds the values from points that the search did not choose."""
        ceiling = ceiling_of(values, spread_out)
        sound = values[values <= ceiling]
        reference = spread_out[spread_out <= ceiling]
        knee = float(np.median(reference if len(reference) >= 5 else sound))
        span = float(np.ptp(sound))
        scale = max(knee - sound.min(), 0.1 * span * (sound / span).std()) if span else 0
        limit = ceiling if ceiling < values.max() else ceiling + _PENALTY_GAP * span
        return cls(knee, scale or abs(knee) or 1.0, limit if scale else np.inf, bends)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The linear part alone, since calls must be averaged before they are bent."""
        return (np.minimum(values, self.ceiling) - self.knee) / self.scale

    def bent(self, summary: "Summary") -> "Summary":
        if not self.bends:
            return summary
        excess = np.maximum(summary.means, 0)
        squares = summary.squares / np.square(1 + np.nan_to_num(excess))
        return replace(summary, means=np.minimum(summary.means, np.log1p(excess)), squares=squares)


@dataclass(frozen=True)
class Summary:
    """Statistics of each point with a call, in the order of their first calls.

    `counts` leaves out failed calls, and `means` is NaN where all failed.
    """

    points: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, values: np.ndarray) -> "Summary":
        distinct, first, inverse = np.unique(points, return_index=True, return_inverse=True)
        order = first.argsort()
        valid = ~np.isnan(values)
        row, values, n = order.argsort()[inverse][valid], values[valid], len(distinct)
        # Measured from one of the point's own values, equal values have exactly no spread.
        origin = np.full(n, np.nan)
        origin[row] = values
        counts = np.bincount(row, minlength=n)
        means = origin + np.bincount(row, values - origin[row], n) / np.maximum(counts, 1)
        return cls(distinct[order], counts, means, np.bincount(row, (values - means[row]) ** 2, n))

    @property
    def freedom(self) -> np.ndarray:
        return np.maximum(self.counts - 1, 0)

    @property
    def pooled(self) -> float:
        return float(self.squares.sum() / max(self.freedom.sum(), 1))

    def variances(self, shrink: bool) -> np.ndarray:
        """The variance of one replication at each point; the pooled one where it has only one."""
        prior = BORROWED_FREEDOM if shrink else self.freedom == 0
        return (self.squares + prior * self.pooled) / (self.freedom + prior)

    def rows(self, variances: np.ndarray, worst: float, span: float) -> tuple[np.ndarray, ...]:
        """Targets and their variances.

        A failed point counts as a doubtful observation of the worst value: one nudges the search
        away, and a cluster keeps it out.
        """
        failed = self.counts == 0
        noise = np.where(failed, (span / 4) ** 2, variances / np.maximum(self.counts, 1))
        return np.where(failed, worst, self.means), noise
