"""The calls of a run, as its user sees them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from botorch_mambo._extras import require
from botorch_mambo._readers.tables import BOOKKEEPING, unused_label
from botorch_mambo._space.box import Box
from botorch_mambo._versioned import Versioned
from botorch_mambo.loop._data.ledger import Call, Ledger


class _Fields(NamedTuple):
    request: int
    stage: str
    point: int
    value: float
    best: float
    best_sem: float
    x: Any


class Evaluation(_Fields, Versioned):
    """One call of the objective. It unpacks to the first seven of these.

    Attributes:
        request: The id of its request.
        stage: "added", "initial", "search", "allocation" or "confirmation".
        point: A number that the replications of a point share.
        value: What it returned; NaN if it failed.
        best: The best point's estimated mean when the request was made; NaN before the first fit.
        best_sem: The standard error of that.
        x: The inputs: a dict if the objective gets one, else a read-only array.
        sem: The standard error that came with `value`; NaN if none did.
        metrics: The `(value, sem)` under each key, if the objective returns a dict.
        seed: Its seed; `None` for added data.
        strategy: What proposed a point of the "search" stage, such as "region" or "global".
            `None` in other stages, and in runs that version 0.3 or earlier stored.
    """

    sem: float = np.nan
    metrics: Mapping[str, tuple[float, float]] = {}
    seed: int | None = None
    strategy: str | None = None


def evaluation_of(call: Call, ledger: Ledger, box: Box, metric: str | None) -> Evaluation:
    order = ledger.orders[call.order]
    value, best, x = ledger.sign * call.value, ledger.sign * order.best, ledger.points[order.point]
    shown = box.by_name(x) if box.gives_dicts else x
    made = Evaluation(call.order, order.stage, order.point, value, best, order.best_sem, shown)
    seed = ledger.seed_of(call.order, call.slot)
    made.sem, made.seed = call.sem, None if seed < 0 else seed
    made.strategy = order.strategy
    made.metrics = {} if metric is None else {metric: (value, call.sem), **call.metrics}
    return made


def as_earlier_data(X: Any, Y: Any, metric: str | None) -> tuple[Any, Any]:
    """If `X` is a history, its points and a row of one replication for each; else what came."""
    if not (isinstance(X, list | tuple) and X and all(isinstance(e, Evaluation) for e in X)):
        return X, Y
    returned = [[e.metrics if metric and e.metrics else (e.value, e.sem)] for e in X]
    return [e.x for e in X], returned if Y is None else Y


class History(list[Evaluation], Versioned):
    """The evaluations, in the order in which their values arrived."""

    _names: Sequence[str] | None = None  # Pickles of 0.1 lack it.

    def __init__(
        self, evaluations: Iterable[Evaluation] = (), names: Sequence[str] | None = None
    ) -> None:
        super().__init__(evaluations)
        self._names = names

    @classmethod
    def of(cls, ledger: Ledger, box: Box, metric: str | None) -> "History":
        calls = (evaluation_of(call, ledger, box, metric) for call in ledger.calls)
        return cls(calls, box.names if box.is_named else None)

    def to_frame(self) -> Any:
        """Lay the history out as a table, which `add` and `data=` read back.

        Returns:
            A pandas frame with a row for each call, and a column for each input and metric. Inputs
            without names are `x0`, `x1`, ... A column whose name an input has gains a `_`.

        Raises:
            ImportError: Without the `plot` extra.
        """
        return require("pandas", "plot").DataFrame(_columns(self, self._names))


def input_columns(points: Sequence[Any], names: Sequence[str] | None) -> dict[str, Any]:
    if points and isinstance(points[0], dict):
        return {name: [x[name] for x in points] for name in points[0]}
    matrix = np.array([x.tolist() for x in points])
    return {names[i] if names else f"x{i}": column for i, column in enumerate(matrix.T)}


def _columns(calls: Sequence[Evaluation], names: Sequence[str] | None) -> dict[str, Any]:
    inputs = input_columns([call.x for call in calls], names)
    table = {
        unused_label(field, inputs): [getattr(call, field) for call in calls]
        for field in BOOKKEEPING
    } | inputs
    if not np.isnan(sems := [call.sem for call in calls]).all():
        table[unused_label("sem", table)] = sems
    for name in dict.fromkeys(name for call in calls for name in call.metrics):
        values, sems = np.array([call.metrics.get(name, (np.nan, np.nan)) for call in calls]).T
        label = unused_label(name, table)
        table[label] = values
        if not np.isnan(sems).all():
            table[unused_label(f"{label}_sem", table)] = sems
    return table


def tally(history: History, stop_reason: str | None) -> str:
    """The last line of a result's summary."""
    points, failed = {e.point for e in history}, sum(e.value != e.value for e in history)
    stop = f"; stopped by {stop_reason}" if stop_reason else ""
    return f"{len(history):,} calls at {len(points):,} points, {failed:,} failed{stop}"
