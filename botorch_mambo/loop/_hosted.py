"""A loop inside another optimiser, the host, whose trials are the record of what happened.

The search counts calls by position, so a snapshot holds the order in which the trials were
entered, beside the search's own state. Their points and values are read from the host again.
"""

import base64
import io
import json
import warnings
import zlib
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
from botorch.exceptions.warnings import BotorchWarning
from scipy.optimize import LinearConstraint

from botorch_mambo._readers.outcomes import Goal, Outcome
from botorch_mambo._space.box import Box, Ranges
from botorch_mambo._space.choice import Choice
from botorch_mambo._space.space import Space
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ADDED, ALLOCATION, INITIAL, SEARCH, Order
from botorch_mambo.loop._presets import PRESETS
from botorch_mambo.loop._run import Run

FORMAT_VERSION = 1
_UNREADABLE = (
    BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    ValueError,
    TypeError,
    RuntimeError,
)
_SEARCH_PREFIX = "search."
_PLANS_FOR_ANOTHER_POINT = 8
_MOST_INITIAL_POINTS = 12  # A host tells of no budget, and its studies are often short.

Slot = tuple[int, int]  # an order, and one of its replications


class Input(NamedTuple):
    """An `unordered` input takes the positions of its options, from 0 to `high`."""

    name: str
    low: float
    high: float
    integer: bool = False
    log_scale: bool = False
    unordered: bool = False


class Problem(NamedTuple):
    """`linear` has rows `(weights, low, high)` on the inputs, and `limits` `(name, low, high)`."""

    inputs: tuple[Input, ...]
    direction: str
    linear: tuple[tuple[tuple[float, ...], float, float], ...] = ()
    limits: tuple[tuple[str, float, float], ...] = ()


class Settings(NamedTuple):
    preset: str
    seed: int
    initial_points: int | None
    device: str | None


class Trial(NamedTuple):
    """`outcome` is `None` while it runs."""

    x: np.ndarray
    outcome: Outcome | None

    def is_like(self, other: "Trial | None") -> bool:
        if other is None or other is self:
            return other is self
        # NaN is not equal to itself, but prints the same.
        return np.array_equal(self.x, other.x) and repr(self.outcome) == repr(other.outcome)


def _new_run(problem: Problem, settings: Settings) -> Run:
    inputs = problem.inputs
    ranges = Ranges(
        np.array([(each.low, each.high) for each in inputs], dtype=float).T,
        tuple(each.name for each in inputs),
        {i: Choice(range(int(each.high) + 1)) for i, each in enumerate(inputs) if each.unordered},
    )
    box = Box(
        ranges,
        integer=[i for i, each in enumerate(inputs) if each.integer],
        log_scale=[i for i, each in enumerate(inputs) if each.log_scale],
        device=settings.device,
    )
    space = Space(box, [LinearConstraint([row], low, high) for row, low, high in problem.linear])
    goal = Goal.of("objective", {name: (low, high) for name, low, high in problem.limits})
    size, preset = settings.initial_points, PRESETS[settings.preset]
    if size is None and preset.sizes_design_by_inputs:
        size = min(preset.initial_points(box.dim), _MOST_INITIAL_POINTS)
    config = Config(
        space,
        goal,
        problem.direction,
        settings.seed,
        settings.preset,
        initial_points=size,
        # A trial may be many runs already, so no preset makes every point take several.
        replications=1,
        floor=0,
    )
    return Run(config)


class HostedLoop:
    """Call `follow` with all of the host's trials, then `propose` for each new one.

    Args:
        snapshot: Of an earlier loop. If that had another problem, the search starts afresh from
            the best trial.
    """

    def __init__(self, problem: Problem, settings: Settings, snapshot: str | None = None) -> None:
        self.problem, self._settings, self._stored = problem, settings, snapshot
        self._fingerprint = zlib.crc32(json.dumps([problem, settings.preset]).encode())
        self._clear()

    def _clear(self) -> None:
        self._run = _new_run(self.problem, self._settings)
        self._finished: dict[str, Trial] = {}  # in the order of the ledger's calls
        self._running: dict[str, Slot] = {}
        self._proposed: list[Slot] = []  # given out, but not yet seen as trials
        self._planned: list[Slot] = []  # not yet given out

    def follow(self, trials: Mapping[str, Trial]) -> None:
        """Catch up with the host. Proposals that it has not made into trials are withdrawn."""
        if not all(trial.is_like(trials.get(key)) for key, trial in self._finished.items()):
            self._stored = self.snapshot()  # A ledger only grows, so a correction needs a new one.
        if self._stored is not None:
            self._resume(self._stored, trials)
            self._stored = None
        for key, slot in list(self._running.items()):
            if key not in trials or not np.array_equal(trials[key].x, self._point_of(slot)):
                self._withdraw(self._running.pop(key))
        for key, trial in trials.items():
            if key not in self._finished and key not in self._running:
                self._running[key] = self._slot_for(trial)
            if key in self._running and trial.outcome is not None:
                self._record(key, self._running.pop(key), trial)
        while self._proposed:
            self._withdraw(self._proposed.pop())

    def propose(self, count: int = 1) -> list[np.ndarray]:
        """Points that differ from each other, if the space allows. They may repeat earlier ones."""
        points: dict[Hashable, np.ndarray] = {}
        for number in range(count):
            slot = self._next_slot(points, count - number)
            self._planned.remove(slot)
            self._proposed.append(slot)
            point = self._run.ledger.orders[slot[0]].point
            points[slot if point in points else point] = self._point_of(slot)
        return list(points.values())

    def _next_slot(self, taken: Mapping[Hashable, np.ndarray], lacking: int) -> Slot:
        run = self._run
        for _ in range(_PLANS_FOR_ANOTHER_POINT):
            for slot in self._planned:
                if run.ledger.orders[slot[0]].point not in taken:
                    return slot
            for order in run.ask(lacking):
                self._planned += [(order, i) for i in run.ledger.open_slots[order]]
        return self._planned[0]

    def _point_of(self, slot: Slot) -> np.ndarray:
        ledger = self._run.ledger
        return ledger.points[ledger.orders[slot[0]].point]

    def _slot_for(self, trial: Trial) -> Slot:
        """The proposal that became this trial, or else a new order."""
        for slot in self._proposed:
            if np.array_equal(trial.x, self._point_of(slot)):
                self._proposed.remove(slot)
                return slot
        ledger, x = self._run.ledger, trial.x + 0.0  # -0.0 is the same point as 0.0.
        if trial.outcome is not None:
            stage = ADDED
        elif x in ledger:
            stage = ALLOCATION
        else:
            stage = SEARCH if ledger.count(SEARCH) else INITIAL
        return ledger.place(Order(ledger.number(x), 1, stage)), 0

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

    def snapshot(self) -> str:
        """A compressed `.npz` file, as text."""
        ledger = self._run.ledger
        answered = {ledger.orders[call.order].point for call in ledger.calls}
        journal = {
            "format": FORMAT_VERSION,
            "problem": self._fingerprint,
            "orders": ledger.orders,
            "calls": dict(zip(self._finished, (call[:2] for call in ledger.calls), strict=True)),
            "running": self._running,
            "proposed": self._proposed,
            "planned": self._planned,
        }
        arrays: dict[str, Any] = {
            _SEARCH_PREFIX + name: array
            for name, array in (self._run.planner.state() or {}).items()
        }
        arrays["journal"] = np.frombuffer(json.dumps(journal).encode(), np.uint8)
        arrays["unanswered"] = np.delete(ledger.matrix, sorted(answered), axis=0)
        np.savez_compressed(buffer := io.BytesIO(), **arrays)
        return base64.b64encode(buffer.getvalue()).decode()

    def _resume(self, snapshot: str, trials: Mapping[str, Trial]) -> None:
        self._clear()
        try:
            arrays = dict(np.load(io.BytesIO(base64.b64decode(snapshot)), allow_pickle=False))
            journal = json.loads(arrays["journal"].tobytes())
            if journal["format"] != FORMAT_VERSION:
                raise ValueError("a newer botorch_mambo wrote it")
            if journal["problem"] != self._fingerprint:
                return
            self._replay(journal, arrays["unanswered"], trials)
            if state := {
                name.removeprefix(_SEARCH_PREFIX): array
                for name, array in arrays.items()
                if name.startswith(_SEARCH_PREFIX)
            }:
                self._run.planner.restore(state)
        except _UNREADABLE as error:
            self._clear()
            warnings.warn(
                f"The search's stored state cannot be used ({error}). It starts again from the "
                "best trial, with all the trials so far.",
                BotorchWarning,
                stacklevel=2,
            )

    def _replay(
        self, journal: dict[str, Any], unanswered: np.ndarray, trials: Mapping[str, Trial]
    ) -> None:
        ledger, orders = self._run.ledger, [Order(*row) for row in journal["orders"]]
        if gone := journal["calls"].keys() - trials.keys():
            raise ValueError(f"trial {min(gone)} is gone")
        answered = {orders[slot[0]].point: trials[key].x for key, slot in journal["calls"].items()}
        others = list(unanswered[::-1])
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
