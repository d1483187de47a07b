"""Keeping a run in step with a host's trials.

The host's trials are all that a loop needs to continue. It replays those that another process
proposed, as if it had proposed them itself. A snapshot only saves the time of that replay.
"""

import warnings
from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo import _random
from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._threads import own_threads
from botorch_mambo.loop._data.ledger import ADDED, ALLOCATION, INITIAL, SEARCH, Order, Step
from botorch_mambo.loop._hosted.problem import Problem, Settings, Trial
from botorch_mambo.loop._hosted.snapshot import UNREADABLE, Snapshot
from botorch_mambo.loop._planning.distinct import without_repeats
from botorch_mambo.loop._planning.searcher import View
from botorch_mambo.loop._run import Plan, Run

_PLANS_FOR_ANOTHER_POINT = 8
SNAPSHOT_EVERY = 20  # With a snapshot this often, every later trial is recent enough to replay.

Slot = tuple[int, int]  # The number of an order, and that of one of its replications.


class ExhaustedError(Exception):
    """Every point that is left is barred."""


class HostedLoop:
    """Call `follow` with all of the host's trials, then `propose` for each new one.

    Args:
        snapshot: The state of an earlier loop. It is ignored if it belongs to another problem.

    Attributes:
        is_stored: Whether this loop began from a snapshot or has given one.
    """

    def __init__(self, problem: Problem, settings: Settings, snapshot: str | None = None) -> None:
        self.problem, self._settings, self._stored = problem, settings, snapshot
        self._fingerprint = problem.fingerprint(settings.preset)
        self._barred: set[bytes] = set()
        self.is_stored = False
        self._clear()

    def _clear(self) -> None:
        self._run = Run(self.problem.config(self._settings))
        self._finished: dict[str, Trial] = {}  # in the order of the ledger's calls
        self._running: dict[str, Slot] = {}
        self._proposed: list[Slot] = []  # given out, but not yet seen as trials
        self._planned: list[Slot] = []  # not yet given out
        self._view: View | None = None

    def follow(self, every_trial: Mapping[str, Trial]) -> None:
        """Catch up with the host. Proposals that it has not made into trials are withdrawn."""
        trials = self.problem.on_slice(every_trial)
        if not all(trial.is_like(trials.get(key)) for key, trial in self._finished.items()):
            self._stored = self._pack()  # A ledger only grows, so a correction needs a new one.
        if self._stored is not None:
            self._resume(self._stored, trials)
            self._stored = None
        is_afresh = not self._run.ledger.orders
        for key, slot in list(self._running.items()):
            if key not in trials or not np.array_equal(trials[key].x, self._point_of(slot)):
                self._withdraw(self._running.pop(key))
        new = {
            key: None for key in trials if key not in self._finished and key not in self._running
        }
        # Old trials are not replayed. They are skipped in whole blocks, so that successive loops
        # without a snapshot replay from the same trial and rotate the strategies as one loop would.
        too_old = set(list(new)[: max(0, len(new) // SNAPSHOT_EVERY - 1) * SNAPSHOT_EVERY])
        for key, trial in trials.items():
            if key in new:
                self._running[key] = self._slot_for(trial, key not in too_old)
            if key in self._running and trial.outcome is not None:
                self._record(key, self._running.pop(key), trial)
        while self._proposed:
            self._withdraw(self._proposed.pop())
        self._barred = {(trial.x + 0.0).tobytes() for trial in trials.values() if trial.barred}
        if is_afresh:
            self._plan_return_to_best(every_trial.values())

    def _plan_return_to_best(self, trials: Collection[Trial]) -> None:
        """After a change of the problem, go back to the best trial if the search cannot use it.

        If the space now shuts that trial out, try the nearest point within. If it lacks an
        objective that was added since, measure it again.
        """
        run = self._run
        complete = [t.x for t in trials if t.outcome is None or not t.outcome.is_partial]
        for trial in self.problem.best_of_each_objective(trials):
            x = trial.x + 0.0
            if not run.space.contains(x[None])[0]:
                x = run.space.near(x[None])[0]
                is_due = x not in run.ledger
            else:
                is_due = not any(np.array_equal(x, other) for other in complete)
            if is_due:
                self._plan(run.place(Plan([Step(x, 1, SEARCH)])))
                complete.append(x)

    def propose(self, count: int = 1, pins: np.ndarray | None = None) -> list[np.ndarray]:
        """Points that differ from each other, if the space allows. They may repeat earlier ones.

        Args:
            count: The number of points.
            pins: NaN for the inputs that are left to the search. The others are held at the
                nearest values that they may have.

        Raises:
            ExhaustedError: If no point is left that is not barred.
        """
        box = self._run.space.box
        pins = None if pins is None or np.isnan(pins[box.free]).all() else box.rounded(pins)
        points: dict[Hashable, np.ndarray] = {}
        for number in range(count):
            slot = self._next_slot(points, count - number, pins)
            self._planned.remove(slot)
            self._proposed.append(slot)
            point = self._run.ledger.orders[slot[0]].point
            points[slot if point in points else point] = self._point_of(slot)
        return list(points.values())

    def _next_slot(
        self, taken: Mapping[Hashable, np.ndarray], lacking: int, pins: np.ndarray | None
    ) -> Slot:
        run = self._run
        for _ in range(_PLANS_FOR_ANOTHER_POINT):
            for slot in self._allowed(pins):
                if run.ledger.orders[slot[0]].point not in taken:
                    return slot
            self._plan(run.ask(lacking, pins))
        return next(self._allowed(pins), None) or self._last_resort(pins)

    def _plan(self, orders: list[int]) -> None:
        """Queue these orders, with repeats first so that a short-lived process makes them."""
        ledger = self._run.ledger
        orders = sorted(orders, key=lambda order: ledger.orders[order].stage != ALLOCATION)
        self._planned += [(order, i) for order in orders for i in ledger.open_slots[order]]

    def _allowed(self, pins: np.ndarray | None) -> Iterator[Slot]:
        for slot in list(self._planned):
            if (x := self._point_of(slot)).tobytes() in self._barred:
                self._planned.remove(slot)
                self._withdraw(slot)
            elif pins is None or (np.isnan(pins) | (x == pins)).all():
                yield slot

    def _last_resort(self, pins: np.ndarray | None) -> Slot:
        """When the search proposes only barred points, take an untried or the least tried one."""
        run, ledger = self._run, self._run.ledger
        space = run.space if pins is None else run.space.pinned(pins, ledger.matrix)
        generator = _random.make_generator(self._settings.seed, len(ledger.orders))
        repeat = Step(ledger.points[0], 1, SEARCH)
        steps = without_repeats([repeat], ledger, space, run.config, generator)
        X = ledger.matrix[ledger.ordered_counts().argsort(kind="stable")]
        X = X[space.contains(X) & space.agrees_with_pins(X)]
        steps += [Step(x, 1, ALLOCATION) for x in X]
        for step in steps:
            if step.x.tobytes() not in self._barred and space.agrees_with_pins(step.x):
                self._plan(run.place(Plan([step])))
                return self._planned[-1]
        raise ExhaustedError

    def _point_of(self, slot: Slot) -> np.ndarray:
        ledger = self._run.ledger
        return ledger.points[ledger.orders[slot[0]].point]

    def _slot_for(self, trial: Trial, is_recent: bool) -> Slot:
        """The proposal or the plan that became this trial, or else a new order."""
        for slots in (self._proposed, self._planned):
            for slot in slots:
                if np.array_equal(trial.x, self._point_of(slot)):
                    slots.remove(slot)
                    return slot
        ledger, x = self._run.ledger, trial.x + 0.0  # -0.0 is the same point as 0.0.
        size = self._run.config.design_size
        if trial.outcome is not None and not trial.searched:
            stage = ADDED
        elif x in ledger:
            stage = ALLOCATION
        elif not trial.searched:
            stage = SEARCH if ledger.count(SEARCH) else INITIAL
        elif len(ledger.points) < size or len(ledger.calls) < size // 2 or not ledger.has_values:
            stage = INITIAL
        else:
            stage = SEARCH
            if is_recent:
                self._replay(x)
        return ledger.place(Order(ledger.number(x), 1, stage)), 0

    @outside_inference_mode()
    def _replay(self, x: np.ndarray) -> None:
        """Let the search propose with all inputs fixed at `x`, so that `x` counts as its own."""
        run, searcher = self._run, self._run.planner.searcher
        if not run.config.preset.is_adaptive or not run.space.contains(x[None])[0]:
            return
        generator = _random.make_generator(self._settings.seed, len(run.ledger.orders))
        with torch.no_grad(), own_threads(run.space.like.device):
            if self._view is None or self._view.seen.dataset.calls != len(run.ledger.calls):
                self._view = searcher.view(run.space)
                searcher.adopt(self._view)
            searcher.propose(self._view, run.space.pinned(x, x[None]), 1, np.inf, generator)

    def _record(self, key: str, slot: Slot, trial: Trial) -> None:
        if trial.outcome is None or not np.array_equal(trial.x, self._point_of(slot)):
            raise ValueError(f"trial {key} is not as it was")
        self._run.record(slot[0], [(slot[1], trial.outcome)])
        self._finished[key] = trial

    def _withdraw(self, slot: Slot) -> None:
        """Stop waiting for a call. Its order stays, since later ones are known by position."""
        open_slots = self._run.ledger.open_slots
        open_slots[slot[0]].remove(slot[1])
        if not open_slots[slot[0]]:
            del open_slots[slot[0]]

    def result(self) -> Any:
        """The `Result` or `ParetoResult` of the trials last followed."""
        return self._run.result()

    def snapshot(self) -> str:
        self.is_stored = True
        return self._pack()

    def _pack(self) -> str:
        ledger = self._run.ledger
        answered = {ledger.orders[call.order].point for call in ledger.recorded}
        journal = {
            "problem": self._fingerprint,
            "orders": ledger.orders,
            "calls": dict(zip(self._finished, (c[:2] for c in ledger.recorded), strict=True)),
            "running": self._running,
            "proposed": self._proposed,
            "planned": self._planned,
        }
        unanswered = np.delete(ledger.matrix, sorted(answered), axis=0)
        return Snapshot(journal, unanswered, self._run.planner.state() or {}).to_text()

    def _resume(self, text: str, trials: Mapping[str, Trial]) -> None:
        self._clear()
        try:
            snapshot = Snapshot.from_text(text)
            if snapshot.journal["problem"] == self._fingerprint:
                self._restore(snapshot, trials)
                self.is_stored = True
        except UNREADABLE as error:
            self._clear()
            warnings.warn(
                f"The search's stored state cannot be used ({error}). It starts again from the "
                "best trial, with all the trials so far.",
                BotorchWarning,
                stacklevel=2,
            )

    def _restore(self, snapshot: Snapshot, trials: Mapping[str, Trial]) -> None:
        ledger, journal = self._run.ledger, snapshot.journal
        orders = [Order(*row) for row in journal["orders"]]
        if gone := journal["calls"].keys() - trials.keys():
            raise ValueError(f"trial {min(gone)} is gone")
        answered = {orders[slot[0]].point: trials[key].x for key, slot in journal["calls"].items()}
        others = list(snapshot.unanswered[::-1])
        for point in range(len(answered) + len(others)):
            if ledger.number(answered[point] + 0.0 if point in answered else others.pop()) != point:
                raise ValueError("the trials are not as they were")
        for order in orders:
            ledger.place(order)
        for key, (number, slot) in journal["calls"].items():
            self._record(key, (number, slot), trials[key])
        self._running = {key: tuple(slot) for key, slot in journal["running"].items()}
        self._proposed = [tuple(slot) for slot in journal["proposed"]]
        self._planned = [tuple(slot) for slot in journal["planned"]]
        still_open = {(order, i) for order, slots in ledger.open_slots.items() for i in slots}
        for slot in still_open - {*self._running.values(), *self._proposed, *self._planned}:
            self._withdraw(slot)
        if snapshot.state:
            self._run.planner.restore(snapshot.state)
