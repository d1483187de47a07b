"""Everything asked for and observed, in lists that only grow."""

from typing import NamedTuple

import numpy as np

ADDED, INITIAL, SEARCH, ALLOCATION, CONFIRMATION = (
    "added",
    "initial",
    "search",
    "allocation",
    "confirmation",
)


class Order(NamedTuple):
    """A request as it was made, with the best estimate at that time. Its id is its position."""

    point: int
    replications: int
    stage: str
    best: float = np.nan
    best_sem: float = np.nan


class Call(NamedTuple):
    """The value of one of an order's replications; NaN if it failed."""

    order: int
    slot: int
    value: float


class Ledger:
    """Values are the user's times `sign`, so that lower is better."""

    def __init__(self, sign: int) -> None:
        self.sign = sign
        self.points: list[np.ndarray] = []
        self.orders: list[Order] = []
        self.calls: list[Call] = []
        self.open_slots: dict[int, list[int]] = {}
        self.committed = 0  # calls asked for, whether answered or not
        self._numbers: dict[bytes, int] = {}

    def __contains__(self, x: np.ndarray) -> bool:
        return x.tobytes() in self._numbers

    def number(self, x: np.ndarray) -> int:
        """The number of a point, which is entered if it is new."""
        key = x.tobytes()
        if key not in self._numbers:
            self.points.append(np.frombuffer(key))
            self._numbers[key] = len(self.points) - 1
        return self._numbers[key]

    def place(self, order: Order) -> int:
        identifier = len(self.orders)
        self.orders.append(order)
        self.open_slots[identifier] = list(range(order.replications))
        self.committed += order.replications * (order.stage != ADDED)
        return identifier

    def record(self, call: Call) -> None:
        slots = self.open_slots[call.order]
        self.calls.append(call)
        slots.remove(call.slot)
        if not slots:
            del self.open_slots[call.order]

    def columns(self, calls: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The point and the value of each call."""
        chosen = self.calls[calls]
        points = np.array([self.orders[call.order].point for call in chosen], dtype=np.int64)
        return points, np.array([call.value for call in chosen], dtype=np.float64)

    def rows(self, points: np.ndarray | list[int]) -> np.ndarray:
        return np.array([self.points[i] for i in points]).reshape(-1, len(self.points[0]))

    def ordered_counts(self) -> np.ndarray:
        """The replications made or under way at each point."""
        counts = np.zeros(len(self.points), dtype=np.int64)
        np.add.at(counts, [o.point for o in self.orders], [o.replications for o in self.orders])
        return counts

    def count(self, *stages: str) -> int:
        """The calls asked for in these stages."""
        return sum(order.replications for order in self.orders if order.stage in stages)

    @property
    def has_values(self) -> bool:
        return any(call.value == call.value for call in self.calls)
