"""The allocation stage: when to replicate, how much, and which points."""

import math
from collections import Counter
from itertools import takewhile
from typing import Any

import numpy as np

from botorch_mambo._arguments import as_floats
from botorch_mambo._space.space import Space
from botorch_mambo.acquisition._allocation import (
    allocate_by_margin,
    allocate_equally,
    allocate_ocba,
    replication_floor,
)
from botorch_mambo.acquisition._pareto.constants import MOST_POINTS
from botorch_mambo.acquisition._pareto.hypervolume import margins
from botorch_mambo.acquisition._region.constants import RECENT
from botorch_mambo.acquisition._region.fit import to_array
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ADDED, ALLOCATION, CONFIRMATION, Ledger, Step
from botorch_mambo.loop._planning.searcher import View

_ROUTINE_SHARE = 0.03
_CHECKING_SHARE = 0.05
_SURPRISING = 3.5
_LEAST_FREEDOM = 5
_LEAST_FOR_FRONT = 6
_DOUBTFUL = 0.1, 0.9
_MAX_CLOSING_CALLS = 100
_GROWTH_BETWEEN_CLOSINGS = 1.5


def confirmations(ledger: Ledger) -> list[int]:
    """The requests at the ledger's end that measure the answer."""
    numbers = range(len(ledger.orders))[::-1]
    return list(takewhile(lambda i: ledger.orders[i].stage == CONFIRMATION, numbers))


def closing_calls(ledger: Ledger, config: Config, view: View) -> tuple[int, int]:
    """The last calls of a budget: some to choose among the leaders, then some to measure one.

    A run that is extended closes again only once it has grown by half.
    """
    if config.budget is None or not config.preset.measures_answer or view.is_noise_free:
        return 0, 0
    share = min(config.budget // 70, _MAX_CLOSING_CALLS)
    measuring = max(share, min(4, config.budget // 5))
    if config.goal.objectives and not (measuring := _calls_for_front(ledger, config.budget)):
        return 0, 0
    if ledger.count(CONFIRMATION):
        made = sum(ledger.orders[i].replications for i in confirmations(ledger))
        if made and ledger.remaining(config.budget) <= measuring - made:
            return 0, measuring
        since = takewhile(lambda order: order.stage != CONFIRMATION, reversed(ledger.orders))
        closed = ledger.committed - sum(each.replications for each in since if each.stage != ADDED)
        if config.budget < _GROWTH_BETWEEN_CLOSINGS * closed:
            return 0, 0
    return share * (config.allocation is not None), measuring


def _calls_for_front(ledger: Ledger, budget: int) -> int:
    """Each point takes one or more. None, if they would cut short a front that added data show."""
    total = budget + ledger.count(ADDED)
    wanted = min(max(total // 9, min(10, total // 4)), 3 * MOST_POINTS + total // 40)
    return min(wanted, budget // 2) * (budget // 2 >= min(wanted, MOST_POINTS))


def measuring_steps(
    ledger: Ledger, space: Space, view: View, calls: int, is_first: bool
) -> list[Step]:
    """Fresh calls at the answer. Under limits half are kept back, in case the others refute it."""
    if view.seen.objectives is None:
        x = ledger.points[view.points[confirmed_place(ledger, view) or 0]]
        if view.seen.dataset.limited:
            calls //= 1 + (is_first and calls >= 4)
        elif view.search is not None and view.ranking.near[0] and len(ledger.open_slots) >= calls:
            # With many calls in flight, the best point that has a value is long out of date.
            x = space.from_unit(space.snap(view.search.centre[None]))[0] if is_first else x
        return [Step(x, calls, CONFIRMATION)]
    points = list(dict.fromkeys(ledger.orders[i].point for i in confirmations(ledger)))
    if not points:
        places = view.estimates.spread(min(calls, MOST_POINTS))
        points = view.seen.points[view.estimates.first.rows[places]].tolist()
    shares = Counter(points[i % len(points)] for i in range(calls * bool(points)))
    return [Step(ledger.points[point], count, CONFIRMATION) for point, count in shares.items()]


def confirmed_place(ledger: Ledger, view: View) -> int | None:
    """The place in the ranking of the point last measured, unless those calls refute it."""
    (places,) = np.nonzero(view.points == ledger.orders[-1].point)
    if ledger.orders[-1].stage != CONFIRMATION or not len(places):
        return None
    place, ranking, last = int(places[0]), view.ranking, ledger.orders[-1]
    excess = ranking.means[place, 0] - ranking.means[0, 0]
    was_untried = ledger.ordered_counts()[last.point] == last.replications
    if was_untried and excess > np.hypot(ranking.sems[place, 0], ranking.sems[0, 0]):
        return None
    is_flaky = view.seen.dataset.is_flaky[ranking.rows]
    if is_flaky[place] and not is_flaky[0]:
        return None
    return place if ranking.feasibility[place] >= ranking.feasibility[0] / 2 else None


def floor_shortfall(ledger: Ledger, config: Config, new_points: int) -> tuple[np.ndarray, int]:
    """What each point lacks of the floor once `new_points` join, and what each of those needs."""
    counts = ledger.ordered_counts()
    floor = replication_floor(len(counts) + new_points, config.floor)
    return np.maximum(floor - counts, 0), max(floor, config.replications)


def routine_calls(ledger: Ledger, config: Config, view: View, q: int) -> int:
    """The replications, beyond the floor, that go with `q` new points."""
    if config.allocation is None or not len(view.ranking):
        return 0
    if not config.preset.replicates_sparingly:
        return q
    made = ledger.count(ALLOCATION)
    if view.is_noise_free:
        # Noise can be absent in one region only, so look again whenever the run has quadrupled.
        return int(made < math.log(max(len(ledger.calls), 1) / 60, 4))
    due = max(0, math.ceil(_ROUTINE_SHARE * ledger.committed) - made)
    if config.goal.objectives:  # To judge a whole front takes long, so it is done seldom.
        return min(due, _LEAST_FOR_FRONT + q // 4) * (due >= _LEAST_FOR_FRONT)
    return min(due, 1 + q // 4)


def points_to_check(ledger: Ledger, view: View) -> list[int]:
    """Points whose values would mislead the search if they were flukes, most pressing first."""
    seen, ranking, fit = view.seen, view.ranking, view.fit
    if fit is None or view.is_noise_free:
        return []
    dataset = fit.dataset
    objective, counts = dataset.objective, dataset.objective.counts
    rows: list[int] = []
    # Two values far apart: a third tells a glitch from noise.
    widest = int(objective.squares.argmax())
    if counts[widest] == 2 and objective.squares[widest] > 0.97 * objective.squares.sum() > 0:
        rows += [widest] * bool(objective.freedom.sum() > 2)
    if ledger.count(ALLOCATION) < _CHECKING_SHARE * ledger.committed + 2 and len(ranking):
        if not dataset.noise_free[0]:
            # While few repeats measure the noise, the leader's luck could pass for a real dip.
            rows += [int(ranking.rows[0])] * (objective.pooled.freedom < _LEAST_FREEDOM)
            # The noise changes as the region moves, and the width of its probes depends on it.
            newest = round(max(fit.metric.dimension, RECENT, len(dataset) / 12))
            if len(dataset) > newest and not objective.freedom[-newest:].any():
                rows += [len(dataset) - newest + int(fit.distances[-newest:].argmin())]
            # A point elsewhere that seems to beat the leader.
            seeming = ranking.rows[~ranking.near & (counts[ranking.rows] < 4)]
            seeming = seeming[objective.means[seeming] <= ranking.means[0, 0]]
            rows += seeming[objective.means[seeming].argsort()[: not dataset.limited]].tolist()
        residuals = to_array(fit.gp.alpha[:, 0] / fit.gp.precisions.sqrt())
        sizes = np.abs(residuals) * (counts[fit.rows] == 1) * (fit.is_recent | (residuals < 0))
        rows += [int(fit.rows[sizes.argmax()])] * bool(sizes.max() > _SURPRISING)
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
    if config.preset.replicates_sparingly and view.is_noise_free:
        return {int(view.points[0]): calls}
    # A better point that may or may not meet the limits is worth settling.
    open_cases = (_DOUBTFUL[0] < ranking.feasibility) & (ranking.feasibility < _DOUBTFUL[1])
    open_cases &= ranking.means[:, 0] <= ranking.means[0, 0]
    settling = (calls + ledger.count(ALLOCATION) % 2) // 2 * bool(open_cases.any())
    shares = Counter(_allocated(ledger, config, view, calls - settling))
    shares[int(view.points[(ranking.feasibility * open_cases).argmax()])] += settling
    return +shares


def _allocated(ledger: Ledger, config: Config, view: View, calls: int) -> dict[int, int]:
    if not calls:
        return {}
    ranking, preset = view.ranking, config.preset
    top = np.flatnonzero(ranking.feasibility >= ranking.feasibility[0] / 2)[: preset.contenders]
    points, allocation = view.points[top], config.allocation or allocate_equally
    counts, means = ledger.ordered_counts()[points], ranking.means[top, 0]
    variances = view.seen.dataset.objective.variances(ranking.noises[0], preset.robust_targets)
    variances = variances[ranking.rows[top]]
    return _by_point(points, allocation(means, variances, counts, calls), calls)


def _allocated_to_front(ledger: Ledger, config: Config, view: View, calls: int) -> dict[int, int]:
    """To the points whose place on the front, or off it, is most in doubt."""
    estimates = view.estimates
    inside = np.flatnonzero((estimates.bounds < estimates.reference).all(1))
    if not len(inside):
        return {}
    doubts = margins(estimates.means[inside], np.nan_to_num(estimates.sems[inside], nan=1))
    top = doubts.argsort(kind="stable")[: config.preset.contenders and MOST_POINTS]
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
