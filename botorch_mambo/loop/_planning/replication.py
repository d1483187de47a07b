"""The allocation stage: when to replicate, how much, and which points."""

import math
from collections import Counter

import numpy as np

from botorch_mambo._arguments import as_floats
from botorch_mambo.acquisition._allocation import allocate_equally, replication_floor
from botorch_mambo.acquisition._search import Assessment
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ALLOCATION, Ledger
from botorch_mambo.loop._data.observations import Observations
from botorch_mambo.loop._planning.ranking import Ranking

_ROUTINE_SHARE = 0.015
_CHECKING_SHARE = 0.05
_SURPRISING = 3.5
_LEAST_FREEDOM = 5
_DOUBTFUL = 0.1, 0.9
_MAX_CLOSING_CALLS = 100


def closing_calls(config: Config, ranking: Ranking) -> tuple[int, int]:
    """The last calls of a budget: some to choose among the leaders, then some to measure one."""
    is_exact = config.deterministic or ranking.is_noise_free
    if config.budget is None or not config.preset.measures_answer or is_exact:
        return 0, 0
    share = min(config.budget // 70, _MAX_CLOSING_CALLS)
    return share * (config.allocation is not None), max(share, min(4, config.budget // 5))


def floor_shortfall(ledger: Ledger, config: Config, new_points: int) -> tuple[np.ndarray, int]:
    """What each point lacks of the floor once `new_points` join, and what each of those needs."""
    counts = ledger.ordered_counts()
    floor = replication_floor(len(counts) + new_points, config.floor)
    return np.maximum(floor - counts, 0), max(floor, config.replications)


def routine_calls(ledger: Ledger, config: Config, ranking: Ranking, q: int) -> int:
    """The replications, beyond the floor, that go with `q` new points."""
    if config.allocation is None or not len(ranking.points):
        return 0
    if not config.preset.replicates_sparingly:
        return q
    made = ledger.count(ALLOCATION)
    if ranking.is_noise_free:
        # Noise can be absent in one region only, so look again whenever the run doubles.
        return int(made < math.log2(max(len(ledger.calls), 1) / 30))
    return min(max(0, math.ceil(_ROUTINE_SHARE * ledger.committed) - made), 1 + q // 4)


def points_to_check(ledger: Ledger, seen: Observations, assessment: Assessment) -> list[int]:
    """Points whose values would mislead the search if they were flukes, most pressing first."""
    (_, estimates, around), objective = assessment, seen.evidence.objective
    counts, made = objective.counts, ledger.count(ALLOCATION)
    allowed = _CHECKING_SHARE * ledger.committed + 2
    if objective.is_noise_free and seen.glitch is None:
        allowed = math.log2(max(len(ledger.calls), 30) / 15)
    rows: list[int] = []
    # Two values far apart: a third tells a glitch from noise.
    widest = int(objective.squares.argmax())
    if counts[widest] == 2 and objective.squares[widest] > 0.97 * objective.squares.sum() > 0:
        rows += [widest] * bool(objective.freedom.sum() > 2)
    if made < allowed and len(estimates.rows):
        if not objective.is_noise_free:
            # While few repeats measure the noise, the leader's luck could pass for a real dip.
            rows += [int(estimates.rows[0])] * (objective.noise().freedom < _LEAST_FREEDOM)
            # A point elsewhere that seems to beat the leader.
            seeming = estimates.rows[~estimates.near & (counts[estimates.rows] < 4)]
            seeming = seeming[objective.means[seeming] <= estimates.means[0, 0]]
            rows += seeming[
                objective.means[seeming].argsort()[: not seen.evidence.limited]
            ].tolist()
        signed = around.surprises()
        surprises = np.abs(signed) * (counts[around.rows] == 1)
        surprises *= around.is_recent | (signed < 0)
        rows += [int(around.rows[surprises.argmax()])] * bool(surprises.max() > _SURPRISING)
    ordered = ledger.ordered_counts()[seen.points]
    settled = seen.evidence.eligible & (ordered == counts + seen.evidence.failures)
    return [int(seen.points[row]) for row in dict.fromkeys(rows) if settled[row]]


def share_out(ledger: Ledger, config: Config, ranking: Ranking, calls: int) -> dict[int, int]:
    """Extra replications by point."""
    if not calls or not len(ranking.points):
        return {}
    if config.preset.replicates_sparingly and ranking.is_noise_free:
        return {int(ranking.points[0]): calls}
    # A better point that may or may not meet the limits is worth settling.
    open_cases = (_DOUBTFUL[0] < ranking.chances) & (ranking.chances < _DOUBTFUL[1])
    open_cases &= ranking.means[:, 0] <= ranking.means[0, 0]
    settling = (calls + ledger.count(ALLOCATION) % 2) // 2 * bool(open_cases.any())
    shares = Counter(_allocated(ledger, config, ranking, calls - settling))
    shares[int(ranking.points[(ranking.chances * open_cases).argmax()])] += settling
    return +shares


def _allocated(ledger: Ledger, config: Config, ranking: Ranking, calls: int) -> dict[int, int]:
    if not calls:
        return {}
    top = np.flatnonzero(ranking.chances >= ranking.chances[0] / 2)
    top = top[: config.preset.contenders]
    points, allocation = ranking.points[top], config.allocation or allocate_equally
    counts = ledger.ordered_counts()[points]
    means, variances = ranking.means[top, 0], ranking.variances[top]
    extra = as_floats("allocation", allocation(means, variances, counts, calls))
    if extra.shape != points.shape or extra.min() < 0 or (extra % 1).any() or extra.sum() != calls:
        raise ValueError(
            f"`allocation` must return {len(points)} non-negative integers that sum to {calls}."
        )
    return {int(point): int(count) for point, count in zip(points, extra, strict=True) if count}
