"""A run: its ledger, its planner and its file, kept in step."""

import secrets
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._limits import check_size
from botorch_mambo._readers.outcomes import Goal, Outcome
from botorch_mambo._space.choice import label_of
from botorch_mambo._space.space import Space
from botorch_mambo.loop._config import Options
from botorch_mambo.loop._data.earlier_data import read_data
from botorch_mambo.loop._data.ledger import ADDED, INITIAL, Call, Ledger, Order, Step
from botorch_mambo.loop._data.repeats import Repeats
from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._results.report import report
from botorch_mambo.loop._results.result import Result
from botorch_mambo.loop._storage.run_file import refusal
from botorch_mambo.loop._storage.store import SIGNS, Storage, Stored

_MAX_SHOWN = 200


@dataclass
class Setup:
    """What the user asked for, checked. `search` holds the arguments of `Options.of` by name."""

    space: Space
    goal: Goal
    direction: str
    seed: int | None
    common_seeds: bool
    starts: np.ndarray
    initial_points: int | None
    search: dict[str, Any]

    def __post_init__(self) -> None:
        self.options = options = Options.of(**self.search)
        box = self.space.box
        self.design_size = options.design_size(
            self.initial_points, int(box.free.sum()), len(self.starts)
        )
        check_size("budget", options.budget or self.design_size, box.dim, box.like)

    def problem(self) -> dict[str, Any]:
        """The settings that a stored run must share."""
        region = self.space.region
        return (
            self.space.box.description()
            | {"constraints": region and region.description()}
            | {"direction": self.direction, "preset": self.search["preset"]}
            | self.goal.description()
            | {"common_seeds": self.common_seeds}
            | ({} if self.seed is None else {"seed": self.seed})
        )


@dataclass(frozen=True)
class Plan:
    steps: list[Step]
    best: tuple[float, float] = (np.nan, np.nan)
    state: dict[str, np.ndarray] | None = None


def describe(value: Any) -> Any:
    """An option as JSON. Of a function or an object, only a name can be kept."""
    if isinstance(value, dict):
        return {key: describe(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [describe(part) for part in value]
    if value is None or isinstance(value, str | int | float | np.generic):
        return label_of(value)
    return {"own": getattr(value, "__qualname__", type(value).__qualname__)}


class Run:
    """Only `plan` may be called from another thread, and then only while the ledger is frozen."""

    def __init__(self, setup: Setup, storage: Storage | None, stored: Stored | None) -> None:
        self.space, self.goal, self.storage = setup.space, setup.goal, storage
        self.options, space, starts = setup.options, setup.space, setup.starts
        given = {"options": describe(setup.search), "points_as": space.box.presentation()}
        self._late_starts = starts[:0]
        if stored is None:
            settings = {"seed": secrets.randbits(32)} | setup.problem() | given
            settings |= {"initial_points": setup.design_size, "x0": starts.tolist()}
            settings |= {"infeasible": [], "slow": False}
            stored = Stored(
                settings, Ledger(SIGNS[setup.direction], space.dim, settings["seed"]), None
            )
        self._settings, self.ledger, state = stored
        if storage is not None:
            self._check_problem(setup, storage.path)
        self._take_starts(setup)
        earlier = self._settings["options"].get("model_options", given["options"]["model_options"])
        if (earlier or None) != (given["options"]["model_options"] or None):
            state = {}  # It belongs to another model.
        self._settings |= given
        self.planner = Planner(
            self.ledger,
            space,
            self.options,
            self._settings["seed"],
            self._settings["initial_points"],
            np.array(self._settings["x0"]).reshape(-1, space.dim),
            self.goal,
            setup.common_seeds,
        )
        if state:
            self.planner.restore(state)
        self._unissued = list(self.ledger.open_slots)
        self._repeats = Repeats(self.ledger)
        if storage is not None:
            storage.set_settings(self._settings)
            if state is not None and not state:
                storage.set_state({})
            storage.write(self.ledger)

    def _check_problem(self, setup: Setup, path: str) -> None:
        fix = "Match it, or choose another path and `add` this run's history"
        for name, value in setup.problem().items():
            if (held := self._settings[name]) != value:
                argument = "bounds" if name in ("names", "choices") else name
                shown = f" ({held!r})" if len(repr(held)) <= _MAX_SHOWN else ""
                raise refusal(path, f"holds a run with other `{argument}`{shown}. {fix}")
        # A function cannot be stored, but its verdict on every point is.
        if self._infeasible(0) != self._settings["infeasible"]:
            raise refusal(path, f"holds a run with other `constraints`. {fix}")

    def _infeasible(self, first: int) -> list[int]:
        """The points from `first` on that lie inside the bounds but break a constraint."""
        if self.space.region is None:
            return []
        X = self.ledger.matrix[first:]
        return (
            first + np.flatnonzero(self.space.box.contains(X) & ~self.space.contains(X))
        ).tolist()

    def _take_starts(self, setup: Setup) -> None:
        """Make room for starting points that the stored run has not heard of."""
        settings, orders = self._settings, self.ledger.orders
        size, wanted = settings["initial_points"], setup.initial_points
        if wanted is not None and size not in (wanted, max(wanted, len(setup.starts))):
            _warn(f"`initial_points` has no effect: the stored run keeps its design of {size}.")
        new = [x for x in setup.starts if x.tolist() not in settings["x0"]]
        if new and sum(order.stage == INITIAL for order in orders) <= len(settings["x0"]):
            settings["x0"] = settings["x0"] + [x.tolist() for x in new]
            settings["initial_points"] = max(settings["initial_points"], len(settings["x0"]))
        elif new:
            asked = {self.ledger.points[o.point].tobytes() for o in orders if o.stage != ADDED}
            self._late_starts = np.array([x for x in new if x.tobytes() not in asked])
            if len(self._late_starts) * self.options.replications > self.remaining:
                _warn("`budget` leaves too few calls for the new points of `x0`; raise it.")

    @property
    def remaining(self) -> float:
        """The calls of the budget that have not been asked for."""
        budget = self.options.budget
        return np.inf if budget is None else max(0, budget - self.ledger.committed)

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
        ledger, known = self.ledger, len(self.ledger.points)
        rows = self._repeats.new_among(read_data(X, Y, self.space.box, self.goal, known))
        for x, outcomes in rows:
            order = ledger.place(Order(ledger.number(x), len(outcomes), ADDED))
            for slot, outcome in enumerate(outcomes):
                self._enter(order, slot, outcome)
        if infeasible := self._infeasible(known):
            self._change_settings(infeasible=self._settings["infeasible"] + infeasible)
        self.save()

    def unissued(self) -> list[int]:
        """The requests that a resumed run found unanswered. They are given out once."""
        issued, self._unissued = self._unissued, []
        return [i for i in issued if i in self.ledger.open_slots]

    def plan(self, q: int) -> Plan:
        check_size("q", len(self.ledger.points) + q, self.space.dim, self.space.like)
        each = self.options.replications
        if count := int(min(q, len(self._late_starts), self.remaining / each)):
            starts, self._late_starts = self._late_starts[:count], self._late_starts[count:]
            stream = 0 if self._settings["common_seeds"] else None
            return Plan([Step(x, each, INITIAL, stream) for x in starts])
        with torch.no_grad():
            steps, (best, sem) = self.planner.plan(q)
            state = None if self.storage is None else self.planner.state()
        return Plan(steps, (float(best), float(sem)), state)

    def place(self, plan: Plan) -> list[int]:
        """Enter a plan's requests, and store them together with the state that it left."""
        ledger = self.ledger
        placed = []
        for x, replications, stage, stream in plan.steps:
            stream = None if stream is None else int(stream)
            order = Order(ledger.number(x), int(replications), stage, *plan.best, stream)
            placed.append(ledger.place(order))
        if self.storage is not None and plan.state is not None:
            self.storage.set_state(plan.state)
        self._unissued = placed  # If the write fails, the next ask gives these out.
        self.save()
        return self.unissued()

    def ask(self, q: int) -> list[int]:
        self.require_open()
        self.save()
        return self.unissued() or self.place(self.plan(q))

    def _enter(self, order: int, slot: int, outcome: Outcome) -> Call:
        call = Call(order, slot, self.ledger.sign * outcome.value, outcome.sem, outcome.metrics)
        self.ledger.record(call)
        return call

    def record(self, order: int, outcomes: Iterable[tuple[int, Outcome]]) -> list[Call]:
        """Enter and store the outcomes of some of a request's slots."""
        self.require_open()
        calls = [self._enter(order, slot, outcome) for slot, outcome in outcomes]
        self.save()
        return calls

    def result(self) -> Result:
        with torch.no_grad():
            return report(self.planner)

    def close(self) -> None:
        if self.storage is not None and not self.storage.closed:
            self.storage.write(self.ledger)
            self.storage.close()


def _warn(message: str) -> None:
    warnings.warn(message, BotorchWarning, stacklevel=5)
