"""The allocation stage: when to replicate, how much, and which points (step 8)."""

import math
from collections import Counter
from typing import Any

import numpy as np

from botorch_mambo._arguments import as_floats
from botorch_mambo.acquisition._allocation import (
    allocate_by_margin,
    allocate_equally,
    allocate_ocba,
    replication_floor,
)
from botorch_mambo.acquisition._pareto.hypervolume import margins
from botorch_mambo.acquisition._pareto.objectives import MOST_POINTS
from botorch_mambo.acquisition._region.fit import to_array
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ALLOCATION, Ledger
from botorch_mambo.loop._planning.searcher import View

_LEAST_FOR_FRONT = 6
_DOUBTFUL = 0.1, 0.9


def floor_shortfall(ledger: Ledger, config: Config, new_points: int) -> tuple[np.ndarray, int]:
    """What each point lacks of the floor once `new_points` join, and what each of those needs."""
    counts = ledger.ordered_counts()
    floor = replication_floor(len(counts) + new_points, config.floor)
    return np.maximum(floor - counts, 0), max(floor, config.replications)


def routine_calls(ledger: Ledger, config: Config, view: View, q: int) -> int:
    """The replications, beyond the floor, that go with `q` new points."""
    if config.allocation is None or not len(view.ranking):
        return 0
    if not config.preset.is_adaptive:
        return q
    made = ledger.count(ALLOCATION)
    if view.is_noise_free:
        # Noise can be absent in one region only, so look again whenever the run has quadrupled.
        return int(made < math.log(max(len(ledger.calls), 1) / 60, 4))
    due = max(0, math.ceil(config.settings.routine_share * ledger.committed) - made)
    if config.goal.objectives:  # To judge a whole front takes long, so it is done seldom.
        return min(due, _LEAST_FOR_FRONT + q // 4) if due >= _LEAST_FOR_FRONT else 0
    return min(due, 1 + q // 4)


def points_to_check(ledger: Ledger, view: View) -> list[int]:
    """Points whose values would mislead the search if they were flukes, most pressing first."""
    seen, fit = view.seen, view.fit
    if fit is None or view.is_noise_free:
        return []
    dataset = fit.dataset
    objective, counts = dataset.objective, dataset.objective.counts
    rows: list[int] = []
    # If one pair of values differs far more than all others, a third tells a glitch from noise.
    widest = int(objective.squares.argmax())
    stands_out = objective.squares[widest] > 0.97 * objective.squares.sum() > 0
    if counts[widest] == 2 and stands_out and objective.freedom.sum() > 2:
        rows.append(widest)
    # One success among failures may be luck, and only a repeat can show that calls fail by chance.
    made, due = ledger.count(ALLOCATION), dataset.settings.checking_share * ledger.committed + 2
    if made < 2 * due and len(view.ranking) and not dataset.fails_by_chance:
        leader = int(view.ranking.rows[0])
        if counts[leader] == 1 and dataset.borders_failure(leader):
            rows.append(leader)
    if made < due:
        # The noise changes as the region moves, and the width of its probes depends on it.
        newest = round(max(fit.metric.dimension, dataset.settings.recent_rows, len(dataset) / 12))
        is_outdated = len(dataset) > newest and not objective.freedom[-newest:].any()
        if dataset.settings.refreshes_noise and is_outdated and not dataset.noise_free[0]:
            rows.append(len(dataset) - newest + int(fit.distances[-newest:].argmin()))
        # A value that is far too low may be a glitch, which would draw the search to it.
        shortfalls = to_array(-fit.gp.alpha[:, 0] / fit.gp.precisions.sqrt())
        shortfalls[counts[fit.rows] != 1] = 0
        if shortfalls.max() > dataset.settings.surprise:
            rows.append(int(fit.rows[shortfalls.argmax()]))
    ordered = ledger.ordered_counts()[seen.points]
    settled = dataset.eligible & (ordered == counts + dataset.failures)
    return [int(seen.points[row]) for row in dict.fromkeys(rows) if settled[row]]


def share_out(ledger: Ledger, config: Config, view: View, calls: int) -> dict[int, int]:
    """Extra replications by point."""
    ranking = view.ranking
    if calls and config.goal.objectives:
        return _allocated_to_front(ledger, config, view, calls)
    if not calls or not len(ranking):
        return {}
    if config.preset.is_adaptive and view.is_noise_free:
        return {int(view.points[0]): calls}
    # A better point that may or may not meet the limits is worth settling.
    open_cases = (_DOUBTFUL[0] < ranking.feasibility) & (ranking.feasibility < _DOUBTFUL[1])
    open_cases &= ranking.means[:, 0] <= ranking.means[0, 0]
    settling = (calls + ledger.count(ALLOCATION) % 2) // 2 if open_cases.any() else 0
    shares = Counter(_allocated(ledger, config, view, calls - settling))
    shares[int(view.points[(ranking.feasibility * open_cases).argmax()])] += settling
    return +shares


def _allocated(ledger: Ledger, config: Config, view: View, calls: int) -> dict[int, int]:
    if not calls:
        return {}
    ranking, preset = view.ranking, config.preset
    top = np.flatnonzero(ranking.feasibility >= ranking.feasibility[0] / 2)
    if preset.is_adaptive:
        top = top[: config.settings.contenders]
    points, allocation = view.points[top], config.allocation or allocate_equally
    counts, means = ledger.ordered_counts()[points], ranking.means[top, 0]
    variances = view.seen.dataset.objective.variances(ranking.noises[0], preset.is_adaptive)
    variances = variances[ranking.rows[top]]
    return _by_point(points, allocation(means, variances, counts, calls), calls)


def _allocated_to_front(ledger: Ledger, config: Config, view: View, calls: int) -> dict[int, int]:
    """Give the calls to the points whose place on the front, or off it, is most in doubt."""
    estimates = view.estimates
    inside = np.flatnonzero((estimates.bounds < estimates.reference).all(1))
    if not len(inside):
        return {}
    doubts = margins(estimates.means[inside], np.nan_to_num(estimates.sems[inside], nan=1))
    top = doubts.argsort(kind="stable")[: MOST_POINTS if config.preset.is_adaptive else None]
    points = view.seen.points[estimates.first.rows[inside[top]]]
    counts, allocation = ledger.ordered_counts()[points], config.allocation or allocate_equally
    if allocation is allocate_ocba:
        return _by_point(points, allocate_by_margin(doubts[top], counts, calls), calls)
    return _by_point(points, allocation(doubts[top], np.ones(len(top)), counts, calls), calls)


def _by_point(points: np.ndarray, extra: Any, calls: int) -> dict[int, int]:
    extra = as_floats("allocation", extra)
    if extra.shape != points.shape or extra.min() < 0 or (extra % 1).any() or extra.sum() != calls:
        raise ValueError(
            f"`allocation` must return {len(points)} non-negative integers that sum to {calls}."
        )
    return {int(point): int(count) for point, count in zip(points, extra, strict=True) if count}
