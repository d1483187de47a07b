"""The closing calls of a run, which measure its answer afresh."""

from collections import Counter
from itertools import cycle, islice, takewhile

import numpy as np
from torch import Tensor

from botorch_mambo._space.space import Space
from botorch_mambo.acquisition._hedge import averaged
from botorch_mambo.acquisition._pareto.objectives import MOST_POINTS
from botorch_mambo.acquisition._ranking import estimates_at, probability_within
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ADDED, CONFIRMATION, Ledger, Step
from botorch_mambo.loop._planning.domain import domain_of
from botorch_mambo.loop._planning.searcher import View

_MAX_CLOSING_CALLS = 100
_SAFE = 0.9  # An untried answer must be nearly as likely to meet the limits as the leader.
_GROWTH_BETWEEN_CLOSINGS = 1.5
_LEAST_WITH_BASELINE = 4  # The answer gets this many calls before `x0` gets any.


def confirmations(ledger: Ledger) -> list[int]:
    """The requests at the ledger's end that measure the answer."""
    numbers = range(len(ledger.orders))[::-1]
    return list(takewhile(lambda i: ledger.orders[i].stage == CONFIRMATION, numbers))


def closing_calls(ledger: Ledger, config: Config, view: View) -> tuple[int, int]:
    """The last calls of a budget: some to choose among the leaders, then some to measure one.

    A run that is extended closes again only once it has grown by half.
    """
    if config.budget is None:
        return 0, 0
    choosing, measuring = closing_sizes(ledger, config, view, config.budget)
    if measuring and ledger.count(CONFIRMATION):
        made = sum(ledger.orders[i].replications for i in confirmations(ledger))
        if made and ledger.remaining(config.budget) <= measuring - made:
            return 0, measuring
        since = takewhile(lambda order: order.stage != CONFIRMATION, reversed(ledger.orders))
        closed = ledger.committed - sum(each.replications for each in since if each.stage != ADDED)
        if config.budget < _GROWTH_BETWEEN_CLOSINGS * closed:
            return 0, 0
    return choosing, measuring


def closing_sizes(ledger: Ledger, config: Config, view: View, calls: int) -> tuple[int, int]:
    """The calls that choose the answer of a run of this many, and those that measure it."""
    if not config.preset.is_adaptive or view.is_noise_free:
        return 0, 0
    share = min(calls // 70, _MAX_CLOSING_CALLS)
    measuring = max(share, min(4, calls // 5))
    if config.goal.objectives and not (measuring := _calls_for_front(ledger, calls)):
        return 0, 0
    if _baseline(ledger, config) is not None and measuring >= _LEAST_WITH_BASELINE:
        measuring += measuring // 2
    return 0 if config.allocation is None else share, measuring


def _calls_for_front(ledger: Ledger, budget: int) -> int:
    """The calls that measure a front. There are none if too few points would get one."""
    total = budget + ledger.count(ADDED)
    wanted = min(max(total // 9, min(10, total // 4)), 3 * MOST_POINTS + total // 40)
    return min(wanted, budget // 2) if budget // 2 >= min(wanted, MOST_POINTS) else 0


def _baseline(ledger: Ledger, config: Config) -> np.ndarray | None:
    """The first point of `x0`, with which the answer of a run with one objective is compared."""
    if config.goal.objectives or not len(config.starts) or config.starts[0] not in ledger:
        return None
    return config.starts[0]


def closing_steps(
    ledger: Ledger, config: Config, space: Space, view: View, calls: int, is_first: bool
) -> list[Step]:
    """The calls that measure the answer. The first third goes to `x0`, if that has a value."""
    baseline, share = _baseline(ledger, config), calls // 3
    is_due = not confirmations(ledger) and calls - share >= _LEAST_WITH_BASELINE and share >= 2
    has_value = baseline is not None and ledger.number(baseline) in view.points
    if baseline is None or not (is_due and has_value and space.agrees_with_pins(baseline)):
        return measuring_steps(ledger, space, view, calls, is_first)
    steps = measuring_steps(ledger, space, view, calls - share, is_first)
    # The answer comes last, since `confirmed_place` knows it by that.
    return [Step(baseline, share, CONFIRMATION), *steps]


def measuring_steps(
    ledger: Ledger, space: Space, view: View, calls: int, is_first: bool
) -> list[Step]:
    """Fresh calls at the answer.

    They can refute an untried point, or one under limits. Half of them are then kept back, so that
    the point that takes its place is measured too.
    """
    if view.seen.objectives is None:
        x = ledger.points[view.points[confirmed_place(ledger, view) or 0]]
        if is_first and (guess := _best_guess(ledger, space, view, calls)) is not None:
            x = space.from_unit(space.snap(guess[None]))[0]
        elif (
            ledger.orders[-1].stage == CONFIRMATION and len(ledger.orders) - 1 in ledger.open_slots
        ):
            x = ledger.points[ledger.orders[-1].point]  # Nothing can have refuted it yet.
        if is_first and calls >= 4 and (view.seen.dataset.limited or x not in ledger):
            calls //= 2
        return [Step(x, calls, CONFIRMATION)]
    points = list(dict.fromkeys(ledger.orders[i].point for i in confirmations(ledger)))
    if not points:
        places = view.estimates.spread(min(calls, MOST_POINTS))
        points = view.seen.points[view.estimates.first.rows[places]].tolist()
    shares = Counter(islice(cycle(points), calls))
    return [Step(ledger.points[point], count, CONFIRMATION) for point, count in shares.items()]


def _best_guess(ledger: Ledger, space: Space, view: View, calls: int) -> Tensor | None:
    """A point of the cube that the models expect to beat the leader, if there is one (step 9)."""
    dataset, centre = view.seen.dataset, view.search.centre
    if view.fit is None or centre is None:
        return None
    if dataset.borders_failure(view.ranking.rows[0]):  # An untried point there may fail too.
        return None
    if dataset.limited:  # The centre lies as near to the limits as is safe, and few probes do.
        means, sems = estimates_at(view.fit, centre)
        feasibility = probability_within(dataset.limits, means[1:], sems[1:])
        # A few closing calls cannot refute a limit on a rare event, so its model is not relied on.
        has_event = any(output.is_event for output in dataset.limited)
        return None if has_event or feasibility < _SAFE * view.ranking.feasibility[0] else centre
    # With many calls in flight, the best point that has a value is long out of date.
    is_outdated = view.ranking.near[0] and len(ledger.open_slots) >= calls
    if view.hedge is None:
        return centre if is_outdated else None
    best = centre if is_outdated else dataset.X[view.ranking.rows[0]]
    is_fine = ~domain_of(ledger, space, best).is_coarse
    return averaged(best, view.fit, view.ranking, view.hedge, is_fine)


def confirmed_place(ledger: Ledger, view: View) -> int | None:
    """The place in the ranking of the point last measured, unless those calls refute it."""
    (places,) = np.nonzero(view.points == ledger.orders[-1].point)
    if ledger.orders[-1].stage != CONFIRMATION or not len(places):
        return None
    place, ranking, last = int(places[0]), view.ranking, ledger.orders[-1]
    excess = ranking.means[place, 0] - ranking.means[0, 0]
    was_untried = ledger.ordered_counts()[last.point] == last.replications
    if was_untried and excess > 2 * np.hypot(ranking.sems[place, 0], ranking.sems[0, 0]):
        return None
    is_flaky = view.seen.dataset.is_flaky[ranking.rows]
    if is_flaky[place] and not is_flaky[0]:
        return None
    return place if ranking.feasibility[place] >= ranking.feasibility[0] / 2 else None
