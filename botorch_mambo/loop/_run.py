"""A run: its ledger, its planner and its file, kept in step."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from botorch_mambo._limits import check_size
from botorch_mambo._readers.earlier_data import read_data
from botorch_mambo._readers.objectives import SIGNS
from botorch_mambo._readers.outcomes import Outcome
from botorch_mambo._space.space import Space
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ADDED, INITIAL, Call, Ledger, Order, Step
from botorch_mambo.loop._data.repeats import Repeats
from botorch_mambo.loop._planning.ending import CONVERGED
from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._results.front_report import report_front
from botorch_mambo.loop._results.history import as_earlier_data
from botorch_mambo.loop._results.report import report
from botorch_mambo.loop._storage.resume import check_same_problem, infeasible_points, reconcile
from botorch_mambo.loop._storage.settings import new_settings
from botorch_mambo.loop._storage.store import Storage, Stored

_PINNED_HINTS = 256


@dataclass(frozen=True)
class Plan:
    steps: list[Step]
    best: tuple[float, float] = (np.nan, np.nan)
    state: dict[str, np.ndarray] | None = None


class Run:
    """Only `plan` may be called from another thread, and then only while the ledger is frozen."""

    def __init__(
        self, config: Config, storage: Storage | None = None, stored: Stored | None = None
    ) -> None:
        if stored is None:
            sign, objectives = SIGNS[config.direction], config.goal.optimised
            ledger = Ledger(sign, config.space.dim, config.seed, objectives)
            stored = Stored(new_settings(config), ledger, None)
        elif storage is not None:
            check_same_problem(config, stored, storage.path)
        stored_state = stored.state
        self.config, stored, self._late_starts = reconcile(config, stored)
        self.space, self.goal, self.storage = config.space, config.goal, storage
        self._settings, self.ledger, state = stored
        self.ledger.is_exact = config.deterministic
        self.planner = Planner(self.ledger, self.config)
        if state:
            self.planner.restore(state)
        # A script that resumes a file starts again from its top. One that unpickles a run goes on.
        self._unissued = [] if storage is None else list(self.ledger.open_slots)
        held = 0 if storage is None else len(self.ledger.recorded)
        self._repeats = Repeats(self.ledger, self.goal, held)
        if storage is not None:
            storage.set_settings(self._settings)
            if state is not stored_state:
                storage.set_state(state or {})
            storage.write(self.ledger)

    @property
    def remaining(self) -> float:
        return self.ledger.remaining(self.config.budget)

    @property
    def slow(self) -> bool:
        """Whether calls take much longer than an ask. A resumed run remembers it."""
        return self._settings["slow"]

    @slow.setter
    def slow(self, slow: bool) -> None:
        if slow != self.slow:
            self._change_settings(slow=slow)

    def _change_settings(self, **changes: Any) -> None:
        self._settings |= changes
        if self.storage is not None:
            self.storage.set_settings(self._settings)

    def save(self) -> None:
        if self.storage is not None:
            self.storage.write_if_free(self.ledger)

    def require_open(self) -> None:
        if self.storage is not None:
            self.storage.require_open()

    def add(self, X: Any, Y: Any) -> None:
        self.require_open()
        ledger, known, revision = self.ledger, len(self.ledger.points), self.ledger.revision
        X, Y = as_earlier_data(X, Y, self.goal)
        rows = self._repeats.new_among(read_data(X, Y, self.space.box, self.goal, known))
        for x, outcomes in rows:
            order = ledger.place(Order(ledger.number(x), len(outcomes), ADDED))
            for slot, outcome in enumerate(outcomes):
                ledger.enter(order, slot, outcome)
        if ledger.revision != revision:
            self.planner.reread()
        if infeasible := infeasible_points(self.space, ledger, known):
            self._change_settings(infeasible=self._settings["infeasible"] + infeasible)
        self.save()

    def unissued(self, space: Space | None = None) -> list[int]:
        """The requests that a resumed run found unanswered, in `space`. Each is given out once."""
        ledger, agrees = self.ledger, (space or self.space).agrees_with_pins
        waiting = [i for i in self._unissued if i in ledger.open_slots]
        fits = {i: agrees(ledger.points[ledger.orders[i].point]) for i in waiting}
        self._unissued = [i for i in waiting if not fits[i]]
        return [i for i in waiting if fits[i]]

    def finish(self) -> None:
        self.require_open()
        self.planner.ending.finish()
        if self.storage is not None:
            self.storage.set_state(self.planner.state() or {})
        self.save()

    def plan(self, q: int, space: Space | None = None) -> Plan:
        """`space` is the run's own, or that with some inputs pinned."""
        space, each = space or self.space, self.config.replications
        check_size("q", len(self.ledger.points) + q, space.dim, space.like)
        if self.config.deterministic:
            untried = {x.tobytes(): x for x in self._late_starts if x not in self.ledger}
            self._late_starts = np.reshape(list(untried.values()), (-1, space.dim))
        due = np.flatnonzero(space.agrees_with_pins(self._late_starts))
        due = due[: int(min(q, self.planner.remaining / each))]
        if len(due) and self.planner.ending.reason is None:
            starts, self._late_starts = self._late_starts[due], np.delete(self._late_starts, due, 0)
            stream = 0 if self.config.common_seeds else None
            return Plan([Step(x, each, INITIAL, stream) for x in starts])
        with torch.no_grad():
            steps, (best, sem) = self.planner.plan(q, space)
            state = None if self.storage is None else self.planner.state() or {}
        return Plan(steps, (float(best), float(sem)), state)

    def place(self, plan: Plan) -> list[int]:
        """Enter a plan's requests, and store them together with the state that it left."""
        ledger = self.ledger
        placed: list[int] = []
        for x, replications, stage, stream, strategy in plan.steps:
            stream = None if stream is None else int(stream)
            order = Order(ledger.number(x), int(replications), stage, *plan.best, stream, strategy)
            placed.append(ledger.place(order, time.time()))
        if self.storage is not None and plan.state is not None:
            self.storage.set_state(plan.state)
        self._unissued += placed  # If the write fails, the next ask gives these out.
        self.save()
        self._unissued = [i for i in self._unissued if i < len(ledger.orders) - len(placed)]
        return placed

    def ask(self, q: int, pins: np.ndarray | None = None) -> list[int]:
        """`pins` is a point with NaN for the inputs that are left to the search."""
        self.require_open()
        space = self.space if pins is None else self._pinned(pins)
        self.save()
        return self.unissued(space) or self.place(self.plan(q, space))

    def _pinned(self, pins: np.ndarray) -> Space:
        hints = np.concatenate([self.config.starts, self.ledger.matrix[-_PINNED_HINTS:]])
        try:
            return self.space.pinned(pins, hints)
        except ValueError as error:
            raise ValueError(
                "No point was found that has the values of `fixed` and meets `constraints`; "
                "change them, or fix fewer inputs."
            ) from error

    def _enter(self, order: int, slot: int, outcome: Outcome) -> Call:
        """A call that nobody timed counts from its request until now."""
        if np.isnan(outcome.record.started):
            asked = self.ledger.asked_at[order]
            record = outcome.record._replace(started=asked, seconds=time.time() - asked)
            outcome = outcome._replace(record=record)
        return self.ledger.enter(order, slot, outcome)

    def record(self, order: int, outcomes: Iterable[tuple[int, Outcome]]) -> list[Call]:
        """Enter and store the outcomes of some of a request's slots."""
        self.require_open()
        calls = [self._enter(order, slot, outcome) for slot, outcome in outcomes]
        self.save()
        return calls

    def result(self, pins: np.ndarray | None = None) -> Any:
        """A `Result`, or for several objectives a `ParetoResult`. `pins` are as in `ask`."""
        if pins is not None and self.goal.objectives:
            raise ValueError("`fixed` has no one best point under `objectives`; leave it out.")
        with torch.no_grad():
            if self.goal.objectives:
                result: Any = report_front(self.planner)
            else:
                result = report(self.planner, None if pins is None else self._pinned(pins))
        has_ended = not (self.planner.remaining or self.ledger.open_slots)
        if has_ended and self.planner.ending.reason == CONVERGED:
            return replace(result, stop_reason=CONVERGED)
        return result

    def close(self) -> None:
        if self.storage is not None and not self.storage.closed:
            self.storage.write(self.ledger)
            self.storage.close()
