"""The allocation stage: when to replicate, how much, and which points."""

import math

import numpy as np

from botorch_mambo._arguments import as_floats
from botorch_mambo.acquisition._allocation import allocate_equally, replication_floor
from botorch_mambo.loop._ledger import ALLOCATION, Ledger
from botorch_mambo.loop._options import Options
from botorch_mambo.loop._ranking import Ranking

_CONTENDERS = 10
_ROUTINE_SHARE = 0.06
_MAX_CLOSING_CALLS = 100


def closing_calls(options: Options, ranking: Ranking) -> tuple[int, int]:
    """The last calls of a budget: some to choose among the leaders, then some to measure one."""
    if options.budget is None or not options.adaptive or ranking.summary.is_noise_free:
        return 0, 0
    share = min(options.budget // 40, _MAX_CLOSING_CALLS)
    return share * (options.allocation is not None), max(share, min(4, options.budget // 5))


def floor_shortfall(ledger: Ledger, options: Options, new_points: int) -> tuple[np.ndarray, int]:
    """What each point lacks of the floor once `new_points` join, and what each of those needs."""
    counts = ledger.ordered_counts()
    floor = replication_floor(len(counts) + new_points, options.floor)
    return np.maximum(floor - counts, 0), max(floor, options.replications)


def routine_calls(ledger: Ledger, options: Options, ranking: Ranking, q: int) -> int:
    """The replications, beyond the floor, that go with `q` new points."""
    if options.allocation is None or not len(ranking.points):
        return 0
    if not options.adaptive:
        return q
    made = ledger.count(ALLOCATION)
    if ranking.summary.is_noise_free or _leader_is_clear(ranking):
        # Noise can be absent in one region only, so look again whenever the run doubles.
        return int(made < math.log2(max(ledger.committed, 1) / 30))
    return min(max(0, int(_ROUTINE_SHARE * ledger.committed) - made), 1 + q // 4)


def _leader_is_clear(ranking: Ranking) -> bool:
    if len(ranking.points) < 2 or ranking.summary.freedom.sum() < 2:
        return False
    return bool(ranking.means[1] - ranking.means[0] > 4 * np.sqrt(ranking.variances[:2].sum()))


def share_out(ledger: Ledger, options: Options, ranking: Ranking, calls: int) -> dict[int, int]:
    """Extra replications by point."""
    if not calls or not len(ranking.points):
        return {}
    if options.adaptive and ranking.summary.is_noise_free:
        return {int(ranking.points[0]): calls}
    top = slice(_CONTENDERS if options.adaptive else None)
    points, allocation = ranking.points[top], options.allocation or allocate_equally
    counts = ledger.ordered_counts()[points]
    means, variances = ranking.means[top].copy(), ranking.variances[top].copy()
    extra = as_floats("allocation", allocation(means, variances, counts, calls))
    if extra.shape != points.shape or extra.min() < 0 or (extra % 1).any() or extra.sum() != calls:
        raise ValueError(
            f"`allocation` must return {len(points)} non-negative integers that sum to {calls}."
        )
    return {int(point): int(count) for point, count in zip(points, extra, strict=True) if count}
