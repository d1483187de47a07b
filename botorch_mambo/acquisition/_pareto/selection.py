"""Choosing the few points that stand for a long front."""

import numpy as np
from scipy.stats import rankdata

from botorch_mambo.acquisition._pareto.hypervolume import ray_volumes

# Tuned. The hypervolume is measured from at most this share of the front's extent beyond its worst
# values. From much further away, all its points would look alike.
_FURTHEST_REFERENCE = 0.2
# Tuned. A point that adds less than this share of the hypervolume is not chosen for that.
_LEAST_GAIN = 2e-4
# Tuned. A gap in rank may be this many times as wide as it would be between evenly spaced points.
_WIDEST_GAP = 6


def representatives(front: np.ndarray, reference: np.ndarray, count: int) -> np.ndarray:
    """The positions of `count` rows of a front, or of all its rows if it has no more.

    The best row of each objective comes first. Further rows are chosen for their hypervolume while
    that still grows. The rest fill the widest gaps in rank, which do not depend on the objectives'
    scales. So a front that spans decades keeps its spread, although a few rows hold its volume.

    Args:
        front: `n x m` values, none of which dominates another.
        reference: The worst values of interest. An entry may be infinite.
        count: The most rows to choose.
    """
    n, m = front.shape
    if n <= count:
        return np.arange(n)
    ranks = rankdata(front, "ordinal", axis=0)
    ends = [int(np.lexsort([ranks.sum(1), column])[0]) for column in ranks.T]
    ends = list(dict.fromkeys(ends)) if count > m else []
    best, extent = front.min(0), np.ptp(front, 0)
    extent = np.where(extent > 0, extent, 1)
    with np.errstate(over="ignore"):
        corner = np.minimum((reference - best) / extent, 1 + _FURTHEST_REFERENCE)
    chosen = _by_hypervolume(ray_volumes((front - best) / extent, corner), ends, count)
    while len(chosen) < count:
        chosen.append(_widest_gap(ranks, chosen)[1])
    # The last choices add the least volume, so they give way while a gap is too wide.
    for i in reversed(range(max(len(ends), count // 2), count)):
        if _widest_gap(ranks, chosen)[0] > _WIDEST_GAP * n / count:
            chosen[i] = _widest_gap(ranks, chosen)[1]
    return np.array(chosen)


def _widest_gap(ranks: np.ndarray, chosen: list[int]) -> tuple[int, int]:
    """The widest gap that the chosen rows leave in any objective's ranks, and the row amid it."""
    edges = np.pad(np.sort(ranks[chosen], 0), [(1, 1), (0, 0)])
    edges[-1] = len(ranks) + 1
    widths = np.diff(edges, axis=0)
    gap, objective = np.unravel_index(widths.argmax(), widths.shape)
    middle = edges[gap, objective] + widths[gap, objective] // 2
    return int(widths.max()), int((ranks[:, objective] == middle).argmax())


def _by_hypervolume(volumes: np.ndarray, kept: list[int], count: int) -> list[int]:
    """`kept`, and further rows of `ray_volumes` that together cover the most."""

    def gains_over(rows: list[int]) -> np.ndarray:
        return (volumes - volumes[rows].max(0, initial=0)).clip(0).sum(1)

    chosen, least = list(kept), _LEAST_GAIN * volumes.max(0).sum()
    while len(chosen) < count and (gains := gains_over(chosen)).max() > least:
        chosen.append(int(gains.argmax()))
    # Greedy choices halve the gaps unevenly, so each is made once more, given all the others.
    for i in range(len(kept), len(chosen)):
        if (gains := gains_over(chosen[:i] + chosen[i + 1 :])).any():
            chosen[i] = int(gains.argmax())
    return chosen
