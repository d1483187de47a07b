"""What to ask for next: the stages of Algorithm 4.

A plan depends only on the seed, the ledger and `state()`, so a resumed run repeats it.
"""

from collections import Counter
from functools import cached_property

import numpy as np
from torch import Generator

from botorch_mambo import _random
from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._space.space import Space
from botorch_mambo._threads import own_threads
from botorch_mambo.acquisition._portfolio import entries_under
from botorch_mambo.acquisition._settings import round_size
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import (
    ADDED,
    ALLOCATION,
    CONFIRMATION,
    INITIAL,
    SEARCH,
    Ledger,
    Step,
)
from botorch_mambo.loop._planning import closing, replication
from botorch_mambo.loop._planning.common_seeds import with_common_seeds
from botorch_mambo.loop._planning.design import (
    further_along_diagonal,
    random_starts,
    starting_design,
)
from botorch_mambo.loop._planning.distinct import without_repeats
from botorch_mambo.loop._planning.ending import Ending
from botorch_mambo.loop._planning.fallbacks import device_advice
from botorch_mambo.loop._planning.searcher import Searcher, View
from botorch_mambo.loop._planning.staleness import Staleness

_RUN = "run."  # This prefix marks the entries of the state that hold whatever the model is.
_ENDING, _STALENESS = _RUN + "ending.", _RUN + "staleness."
_OPENING_BATCH, _UNHURRIED_BATCH, _LARGEST_BATCH = 4, 8, 100
# A small grid is covered first if the budget allows, and a tiny one as far as it allows.
_SMALL_GRID, _TINY_GRID = 64, 12


class Planner:
    def __init__(self, ledger: Ledger, config: Config) -> None:
        self.ledger, self.config, self.space = ledger, config, config.space
        self.searcher, self.ending = Searcher(ledger, config), Ending(ledger, config)
        self.staleness = Staleness(ledger, config)
        # A driver sets this if it asks again after an empty plan, whenever a value arrives.
        self.may_wait = False
        self._is_waiting = False

    @cached_property
    def _design(self) -> np.ndarray:
        return starting_design(self.config)

    @property
    def remaining(self) -> float:
        return self.ending.remaining

    def batch_size(self, slow: bool) -> int:
        """The new points for one ask. It grows with the data, unless the calls are `slow`."""
        if slow or not self.config.preset.is_adaptive:
            return 1
        # The search begins only once the whole design has its values.
        if opening := len(self._opening_steps(self.config.design_size, self.space)):
            return min(opening, _OPENING_BATCH)
        n = len(self.ledger.points)
        # A region that gains steadily needs its values soon. Otherwise the models change slowly.
        search = self.searcher.search
        size = max(min(round_size(self.space.unit_dim), 1 + n // 10), n // 100)
        if search is not None and search.is_slow:
            size = max(size, min(n // 20, _UNHURRIED_BATCH))
        return min(size, _LARGEST_BATCH)

    def state(self) -> dict[str, np.ndarray] | None:
        arrays = self.searcher.state() or {}
        for prefix, part in ((_ENDING, self.ending), (_STALENESS, self.staleness)):
            arrays |= {prefix + key: each for key, each in part.state().items()}
        return arrays or None

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.ending.restore(entries_under(_ENDING, arrays))
        self.staleness.restore(entries_under(_STALENESS, arrays))
        self.searcher.restore({k: each for k, each in arrays.items() if not k.startswith(_RUN)})

    def reread(self) -> None:
        """Go on from the same state, after a blank of an earlier call has been filled in."""
        state, self.searcher = self.searcher.state(), Searcher(self.ledger, self.config)
        self.searcher.restore(state or {})

    @outside_inference_mode()
    def plan(self, q: int, space: Space) -> tuple[list[Step], tuple[float, float]]:
        """The next steps in `space`, which may be pinned, and the best mean and sem so far."""
        with own_threads(space.like.device), device_advice():
            return self._plan(q, space)

    def _plan(self, q: int, space: Space) -> tuple[list[Step], tuple[float, float]]:
        ledger, config = self.ledger, self.config
        if self.ending.reason is not None:
            return self._closing_plan(space)
        if self._is_waiting and self._awaits_values():  # This saves a fit at every arrival.
            return [], (np.nan, np.nan)
        self._is_waiting = False
        if self.staleness.settle():
            self.searcher = Searcher(ledger, config)
        checks: list[Step] = []
        generator = _random.make_generator(config.seed, 2, len(ledger.orders))
        steps, best = self._opening_steps(q, space), (np.nan, np.nan)
        left, q = self.remaining - sum(step.replications for step in steps), q - len(steps)
        if q and left and self._can_model():
            view = self.searcher.view(space)
            self.searcher.adopt(view)
            best = view.best
            is_searching = not steps and not self._has_untried_points(space)
            if is_searching:
                spare = left - sum(self.ending.reserved_calls(view)) - 1
                checks = self.staleness.steps(view, space, spare)
                left -= sum(step.replications for step in checks)
            self.ending.update(view, is_searching and self.staleness.suspicion is None)
            if self.ending.reason is not None:
                return self._closing_steps(view, space), best
            steps += self._guided_steps(view, space, q, left, generator)
        elif q and left:
            starts = random_starts(config, space, q, generator)
            more = [Step(x, config.replications, INITIAL) for x in starts]
            steps += _within(more, left)
        if config.deterministic or self._has_untried_points(space):
            steps = without_repeats(steps, ledger, space, config, generator)
        return self._seeded(steps) + checks, best

    def _closing_plan(self, space: Space) -> tuple[list[Step], tuple[float, float]]:
        if not (self.remaining and self.ledger.has_values):
            return [], (np.nan, np.nan)
        view = self.searcher.view(space)
        self.searcher.adopt(view)
        self.ending.update(view, may_converge=False)
        return self._closing_steps(view, space), view.best

    def _closing_steps(self, view: View, space: Space) -> list[Step]:
        """The calls of a run that ends before its budget. They choose and measure the answer."""
        ledger, config, ending = self.ledger, self.config, self.ending
        assert ending.closing is not None
        _, choosing, measuring = ending.closing
        allowed, answers = space.agrees_with_pins(ledger.matrix), self._candidate_answers(view)
        if not (len(answers) and allowed[answers].all()):
            return []
        if (spare := self.remaining - measuring) > 0:
            extra = self._replications(view, 0, spare, choosing).items()
            if steps := [Step(ledger.points[i], n, ALLOCATION) for i, n in extra if allowed[i]]:
                return self._seeded(steps)
            ending.stop_choosing()
        if not (left := int(self.remaining)):
            return []
        return closing.closing_steps(ledger, config, space, view, left, left == measuring)

    def _candidate_answers(self, view: View) -> np.ndarray:
        if self.config.goal.objectives:
            return view.seen.points[view.seen.dataset.eligible]
        return view.points[:1]

    def _seeded(self, steps: list[Step]) -> list[Step]:
        if not self.config.common_seeds:
            return steps
        return with_common_seeds(steps, self.ledger, self.config.replications)

    def _has_untried_points(self, space: Space) -> bool:
        """On a small grid, an untried point tells more than any repeat."""
        config = self.config
        calls = self.ledger.committed + self.remaining
        most = min(_SMALL_GRID, max(calls / config.replications, _TINY_GRID))
        if not config.preset.is_adaptive or config.floor or space.grid_size > most:
            return False
        return any(x not in self.ledger for batch in space.grid() for x in batch)

    def _can_model(self) -> bool:
        answered = {self.ledger.orders[call.order].point for call in self.ledger.calls[:1000]}
        size = self.ending.design_size
        share = self.config.settings.awaited_design if self.config.preset.is_adaptive else 1 / 2
        least = max(int(share * size), min(2, size // 2))
        enough = len(answered) >= least or len(self.ledger.calls) >= size
        return enough and self.ledger.has_values

    def _opening_steps(self, q: int, space: Space) -> list[Step]:
        """The next design points. Added data stands in for all but the user's own starts."""
        ledger, config = self.ledger, self.config
        issued = sum(order.stage == INITIAL for order in ledger.orders)
        added = len(np.unique(ledger.table.point[ledger.in_stages(ADDED)]))
        # A start that met other pins in its turn waits for an ask that allows it.
        # If the design's values have gone stale, all its points are due again.
        earlier = self._design[: self.ending.design_size] if ledger.stale else config.starts
        overdue = [x for x in earlier[:issued] if x not in ledger]
        steps = [
            Step(x, config.replications, INITIAL) for x in overdue if space.agrees_with_pins(x)
        ]
        size = max(len(config.starts), self.ending.design_size - added)
        end = min(issued + q - len(steps), size)
        # A few repeats tell noise from signal from the first fit on.
        repeated = min(config.settings.repeated_design_points, config.design_size // 3)
        for i in range(issued, end):
            x = self._design[i]
            x = x if space.agrees_with_pins(x) else space.near(x[None])[0]
            is_repeated = i < repeated and config.preset.is_adaptive and not config.deterministic
            calls = max(config.replications, 2) if is_repeated else config.replications
            steps.append(Step(x, calls, INITIAL))
        has_room = len(steps) < q and self.remaining > 2 * config.design_size
        if config.preset.is_adaptive and has_room and config.initial_step is None:
            further = further_along_diagonal(ledger, config)
            further = further[space.agrees_with_pins(further)]
            steps += [Step(x, config.replications, SEARCH, strategy="diagonal") for x in further]
        return _within(steps[:q], self.remaining)

    def _guided_steps(
        self, view: View, space: Space, q: int, left: float, generator: Generator
    ) -> list[Step]:
        ledger, config, answers = self.ledger, self.config, self._candidate_answers(view)
        ranked = answers if config.goal.objectives else view.points

        def new_points(count: int, open_calls: float, each: int) -> list[Step]:
            points = self.searcher.propose(view, space, count, open_calls / each, generator)
            return [
                Step(x, each, SEARCH, strategy=name)
                for name, unit in points.items()
                for x in space.from_unit(unit)
            ]

        allowed = space.agrees_with_pins(ledger.matrix)
        if not allowed[ranked].any():  # Nothing that may be repeated has a value yet.
            return _within(new_points(int(min(q, left)), left, config.replications), left)
        choosing, confirming = self.ending.reserved_calls(view)
        # A measured point becomes the answer, so none is measured unless the leader can be.
        if not allowed[answers].all() or self._has_untried_points(space):
            choosing = confirming = 0
        if left <= max(confirming, config.replications) and self._awaits_values():
            self._is_waiting = True
            return []
        if left <= confirming:
            return closing.closing_steps(ledger, config, space, view, int(left), left == confirming)
        open_calls = left - choosing - confirming
        affordable = max(0, open_calls // config.replications if open_calls < np.inf else q + 1)
        # One new point is held back, so that the last is the centre that all the others lead to.
        held_back = int(config.preset.is_adaptive and affordable > 1)
        q = int(min(q, affordable - held_back))
        while True:  # A new point is taken only if every point can then meet the floor.
            lacking, each = replication.floor_shortfall(ledger, config, q)
            lacking *= allowed & (ledger.ordered_counts() > 0)  # A stale point needs no repeats.
            if len(short := np.flatnonzero(lacking)):  # An added point may lie outside the space.
                lacking[short] *= self.space.contains(ledger.rows(short))
            if not q or lacking.sum() + q * each <= open_calls:
                break
            q -= 1
        lacking = np.diff(np.minimum(lacking.cumsum(), left - confirming), prepend=0).astype(int)
        spare = (open_calls - (q + held_back) * each if q else left - confirming) - lacking.sum()
        extra = Counter({int(point): int(lacking[point]) for point in np.flatnonzero(lacking)})
        extra.update(self._replications(view, q, max(0, spare), choosing))
        steps = new_points(q, open_calls, each) if q else []
        steps += [Step(ledger.points[i], n, ALLOCATION) for i, n in extra.items() if allowed[i]]
        # The pins may have ruled out all that was due.
        return steps or _within(new_points(1, left, config.replications), left)

    def _awaits_values(self) -> bool:
        """Whether the choice of the answer should wait for calls that are still in flight."""
        ledger = self.ledger
        if not (self.may_wait and self.config.preset.is_adaptive) or self.ending.is_timed:
            return False
        awaited = sum(ledger.orders[i].stage != CONFIRMATION for i in ledger.open_slots)
        return awaited > self.config.settings.stragglers

    def _replications(self, view: View, q: int, spare: float, choosing: int) -> Counter[int]:
        """Up to `spare` calls by point: checks of doubtful values first, then OCBA's."""
        ledger, config, checks = self.ledger, self.config, []
        if config.allocation is not None:
            checks = replication.points_to_check(ledger, view)
            checks = checks[: int(min(spare, len(checks)))]
        rounds = 1 if config.goal.objectives else 3  # To judge a whole front takes long.
        wanted = replication.routine_calls(ledger, config, view, q) if q else choosing // rounds + 1
        calls = int(max(0, min(spare, wanted) - len(checks)))
        return Counter(checks) + Counter(replication.share_out(ledger, config, view, calls))


def without_models(state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The part of a planner's state that still holds when `model_options` change."""
    return {key: each for key, each in state.items() if key.startswith(_RUN)}


def _within(steps: list[Step], calls: float) -> list[Step]:
    """The first steps, cut to a number of calls."""
    kept = []
    for step in steps:
        if calls > 0:
            kept.append(step._replace(replications=int(min(step.replications, calls))))
        calls -= step.replications
    return kept
