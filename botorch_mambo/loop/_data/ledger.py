"""Everything asked for and observed, and the part of it that the search goes by."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from botorch_mambo._random import derive_seed
from botorch_mambo._readers.outcomes import UNNAMED, Outcome, Outputs, Record

STAGES = ADDED, INITIAL, SEARCH, ALLOCATION, CONFIRMATION = (
    "added",
    "initial",
    "search",
    "allocation",
    "confirmation",
)
RANDOM = "random"  # This stands in for a strategy that had no new point to give.
_MISSING = np.nan, np.nan
_SEEDS = 2**31  # 31 bits suit every library.


class Step(NamedTuple):
    """What a planner asks for. Slot `j` gets common seed number `stream + j`, or a fresh seed."""

    x: np.ndarray
    replications: int
    stage: str
    stream: int | None = None
    strategy: str | None = None


class Order(NamedTuple):
    """A request as it was made, with the best estimate at that time. Its id is its position.

    `strategy` names what proposed a point of the search stage, if that is known.
    """

    point: int
    replications: int
    stage: str
    best: float = np.nan
    best_sem: float = np.nan
    stream: int | None = None
    strategy: str | None = None


class Call(NamedTuple):
    """One of an order's replications. It has failed if it lacks an objective, unless it is partial.

    Attributes:
        is_partial: It is an added row in which an objective was not measured.
    """

    order: int
    slot: int
    outputs: Outputs
    record: Record = Record()
    is_partial: bool = False

    def measured(self) -> Outputs:
        """The outputs that have a value."""
        return {name: pair for name, pair in self.outputs.items() if not np.isnan(pair[0])}


class Columns(NamedTuple):
    """Read-only arrays with an entry for each call.

    `value` and `sem` are the first objective's. Lower values are better, and NaN is a failed call.
    """

    order: np.ndarray
    point: np.ndarray
    stage: np.ndarray  # a position in `STAGES`
    value: np.ndarray
    sem: np.ndarray
    seed: np.ndarray  # -1 for added data
    stream: np.ndarray  # the number of its common seed; -1 for a fresh one


class _Buffer:
    """An array that doubles as it fills. Views that it gave out stay as they were."""

    def __init__(self, dtype: Any, *shape: int) -> None:
        self._array = np.empty((0, *shape), dtype=dtype)
        self.length = 0

    def write(self, start: int, rows: Any) -> None:
        end = start + len(rows)
        if end > len(self._array):
            grown = np.empty_like(self._array, shape=(2 * end, *self._array.shape[1:]))
            grown[:start] = self._array[:start]
            self._array = grown
        if len(rows):
            self._array[start:end] = rows
        self.length = end

    def view(self) -> np.ndarray:
        view = self._array[: self.length]
        view.flags.writeable = False
        return view


class Ledger:
    """The points, the requests and the calls of a run.

    Between `freeze` and `thaw`, new calls wait in `held`. A planner on another thread then sees
    a ledger that does not change.

    Args:
        sign: The factor that makes lower values of the first objective better.
        objectives: The names of the outputs that a call needs for a success.

    Attributes:
        recorded: Every call, in the order of arrival. This is the history, and it only grows.
        calls: The calls in use, which all the arrays describe. Stale calls are left out, and so
            are partial ones until those at one point together give every objective.
        positions: The place in `recorded` of each call in use.
        stale: The places in `recorded` of the calls that fresh ones have contradicted.
        asked_at: The POSIX time at which each request was made; NaN if that is not known.
        metric_names: The outputs other than the first objective, in the order of their first calls.
        is_exact: The arrays have a sem of 0 for each value that came without one.
        revision: It rises whenever `calls` changes other than by growing.
    """

    def __init__(
        self, sign: int, dim: int, seed: int, objectives: Sequence[str] = (UNNAMED,)
    ) -> None:
        self.sign, self._seed, self.objectives = sign, seed, tuple(objectives)
        self.points: list[np.ndarray] = []
        self.orders: list[Order] = []
        self.asked_at: dict[int, float] = {}
        self.recorded: list[Call] = []
        self.stale: set[int] = set()
        self.held: list[Call] = []
        self.open_slots: dict[int, list[int]] = {}
        self.metric_names: dict[str, None] = {}
        self.has_values = self.has_sems = self.is_exact = self.frozen = False
        self.revision = 0
        self._numbers: dict[bytes, int] = {}
        self._asked: Counter[str] = Counter()
        self._ordered: list[int] = []
        self._first_seeds: dict[int | None, int] = {}
        self._matrix = _Buffer(np.float64, dim)
        self._clear_calls_in_use()

    def _clear_calls_in_use(self) -> None:
        self.calls: list[Call] = []
        self.positions: list[int] = []
        self._latest: dict[int, int] = {}  # by point, the place in `calls` of its last success
        self._incomplete: dict[int, Outputs] = {}  # by point, what its partial calls have given
        self._columns = [_Buffer(float if f in ("value", "sem") else int) for f in Columns._fields]
        self._outputs: dict[str, _Buffer] = {}

    def __contains__(self, x: np.ndarray) -> bool:
        """Whether a call at this point is in use or under way."""
        return self.ordered_at(x) > 0

    def number(self, x: np.ndarray) -> int:
        """The number of a point, which is entered if it is new."""
        key = x.tobytes()
        if key not in self._numbers:
            self._ordered.append(0)
            self.points.append(np.frombuffer(key))
            self._numbers[key] = len(self.points) - 1
        return self._numbers[key]

    def place(self, order: Order, asked_at: float = np.nan) -> int:
        identifier = len(self.orders)
        self.asked_at[identifier] = asked_at
        self.orders.append(order)
        self.open_slots[identifier] = list(range(order.replications))
        self._asked[order.stage] += order.replications
        self._ordered[order.point] += order.replications
        return identifier

    def awaits(self, order: int, slot: int) -> bool:
        is_held = any(call[:2] == (order, slot) for call in self.held)
        return slot in self.open_slots.get(order, ()) and not is_held

    def enter(self, order: int, slot: int, outcome: Outcome) -> Call:
        outputs = outcome.outputs(self.objectives[0])
        self.record(call := Call(order, slot, outputs, outcome.record, outcome.is_partial))
        return call

    def record(self, call: Call) -> None:
        slots = self.open_slots[call.order]
        if call.slot not in slots:
            raise KeyError(call)
        if self.frozen:
            self.held.append(call)
            return
        first = self.objectives[0]
        self.has_sems |= not np.isnan(call.outputs[first][1])
        self.metric_names |= {name: None for name in call.outputs if name != first}
        self.recorded.append(call)
        self._use(len(self.recorded) - 1)
        slots.remove(call.slot)
        if not slots:
            del self.open_slots[call.order]

    def is_complete(self, call: Call) -> bool:
        """Whether it has a value for every objective."""
        return not any(math.isnan(call.outputs.get(name, _MISSING)[0]) for name in self.objectives)

    def _use(self, position: int) -> None:
        call = self.recorded[position]
        point = self.orders[call.order].point
        if call.is_partial:
            call = call._replace(outputs={**self._incomplete.pop(point, {}), **call.measured()})
        if position in self.stale or (call.is_partial and not self.is_complete(call)):
            self._ordered[point] -= 1
            if position not in self.stale:
                self._keep_incomplete(point, call.outputs)
            return
        if self.is_complete(call):
            self.has_values, self._latest[point] = True, len(self.calls)
        self.calls.append(call)
        self.positions.append(position)

    def _keep_incomplete(self, point: int, outputs: Outputs) -> None:
        """Let them fill the blanks of the point's last call, or else wait for the rest."""
        place = self._latest.get(point)
        if place is None or outputs.keys() & set(self.objectives):
            self._incomplete[point] = outputs
            return
        call = self.calls[place]
        self.calls[place] = call._replace(outputs={**outputs, **call.measured()})
        self._outputs, self.revision = {}, self.revision + 1

    def set_aside(self, positions: Iterable[int]) -> None:
        """Mark recorded calls as stale. They stay in the history, but leave the arrays."""
        self.stale |= set(positions)
        for position in set(range(len(self.recorded))) - set(self.positions):
            self._ordered[self.orders[self.recorded[position].order].point] += 1
        self._clear_calls_in_use()
        for position in range(len(self.recorded)):
            self._use(position)
        self.revision += 1

    def freeze(self) -> None:
        self.frozen = True

    def thaw(self) -> None:
        self.frozen = False
        while self.held:
            self.record(self.held.pop(0))

    def seed_of(self, order: int, slot: int) -> int:
        """The seed of a call. Consecutive seeds cannot collide within a request or a stream."""
        stage, stream = self.orders[order].stage, self.orders[order].stream
        if stage == ADDED:
            return -1
        owner = order if stream is None else None
        if owner not in self._first_seeds:
            keys = (3, order) if stream is None else (3,)
            self._first_seeds[owner] = derive_seed(self._seed, *keys)
        return (self._first_seeds[owner] + (stream or 0) + slot) % _SEEDS

    def _estimate(self, value: float = np.nan, sem: float = np.nan) -> tuple[float, float]:
        return value, 0.0 if self.is_exact and value == value and sem != sem else sem

    def _row(self, call: Call) -> tuple[float, ...]:
        order, seed = self.orders[call.order], self.seed_of(call.order, call.slot)
        stream = -1 if order.stream is None else order.stream + call.slot
        stage = STAGES.index(order.stage)
        value, sem = call.outputs[self.objectives[0]] if self.is_complete(call) else _MISSING
        return call.order, order.point, stage, *self._estimate(self.sign * value, sem), seed, stream

    @property
    def table(self) -> Columns:
        start = self._columns[-1].length
        if rows := [self._row(call) for call in self.calls[start:]]:
            for buffer, column in zip(self._columns, zip(*rows, strict=True), strict=True):
                buffer.write(start, column)
        return Columns(*(buffer.view() for buffer in self._columns))

    def columns(self, calls: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The point and the value of each call."""
        table = self.table
        return table.point[calls], table.value[calls]

    def in_stages(self, *stages: str) -> np.ndarray:
        """Which calls belong to these stages."""
        return np.isin(self.table.stage, [STAGES.index(stage) for stage in stages])

    def metrics(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The values and sems of any outputs, each `calls x names`, in the user's sign or NaN."""
        both = np.empty((len(names), len(self.calls), 2))
        for i, name in enumerate(names):
            buffer = self._outputs.setdefault(name, _Buffer(np.float64, 2))
            new = self.calls[buffer.length :]
            buffer.write(
                buffer.length, [self._estimate(*call.outputs.get(name, ())) for call in new]
            )
            both[i] = buffer.view()
        return both[..., 0].T, both[..., 1].T

    @property
    def matrix(self) -> np.ndarray:
        """All the points, as a read-only `n x d` array."""
        self._matrix.write(self._matrix.length, self.points[self._matrix.length :])
        return self._matrix.view()

    def rows(self, points: np.ndarray | list[int]) -> np.ndarray:
        return self.matrix[np.asarray(points, dtype=np.int64)]

    def ordered_counts(self) -> np.ndarray:
        """The replications made or under way at each point."""
        return np.array(self._ordered, dtype=np.int64)

    def ordered_at(self, x: np.ndarray) -> int:
        """The replications made or under way at one point, which may be new."""
        point = self._numbers.get(x.tobytes())
        return 0 if point is None else self._ordered[point]

    def count(self, *stages: str) -> int:
        """The calls asked for in these stages."""
        return sum(self._asked[stage] for stage in stages)

    @property
    def committed(self) -> int:
        """The calls asked for, whether answered or not. Added data is not among them."""
        return self._asked.total() - self._asked[ADDED]

    def remaining(self, budget: int | None) -> float:
        """The calls of a budget that have not been asked for."""
        return np.inf if budget is None else max(0, budget - self.committed)
