"""The calls of a run, as its user sees them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from botorch_mambo._extras import require
from botorch_mambo._readers.history_frame import RECORD, record_label
from botorch_mambo._readers.outcomes import Goal, Outcome, Record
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
        value: What it returned, or the first of several objectives; NaN if it lacks any of them.
        best: The best point's estimated mean when the request was made; NaN before the first fit.
        best_sem: The standard error of that.
        x: The inputs: a dict if the objective gets one, else a read-only array.
        sem: The standard error that came with `value`; NaN if none did.
        metrics: The `(value, sem)` under each key, if the objective returns a dict.
        seed: Its seed; `None` for added data.
        strategy: What proposed a point of the "search" stage, such as "region" or "global", or
            "check" for a call that tests whether older ones still hold. `None` for other calls,
            and in runs that version 0.3 or earlier stored.
        started: When it began, in POSIX time. With ask and tell, when it was asked for.
        seconds: How long it took; with ask and tell, until it was told. Both are NaN if unknown.
        error: The type and message of the exception that made it fail; else `None`.
        texts: The strings and paths under each key, if the objective returns a dict.
    """

    sem: float = np.nan
    metrics: Mapping[str, tuple[float, float]] = {}
    seed: int | None = None
    strategy: str | None = None
    started: float = np.nan
    seconds: float = np.nan
    error: str | None = None
    texts: Mapping[str, str] = {}
    _is_partial = _is_stale = False


def evaluation_of(call: Call, ledger: Ledger, box: Box, metric: str | None) -> Evaluation:
    order = ledger.orders[call.order]
    best, x = ledger.sign * order.best, ledger.points[order.point]
    value, sem = np.nan, np.nan
    if ledger.is_complete(call):
        value, sem = call.outputs[ledger.objectives[0]]
    shown = box.by_name(x) if box.gives_dicts else x
    made = Evaluation(call.order, order.stage, order.point, value, best, order.best_sem, shown)
    seed = ledger.seed_of(call.order, call.slot)
    made.sem, made.seed, made.strategy = sem, None if seed < 0 else seed, order.strategy
    made.metrics = {} if metric is None else dict(call.outputs)
    made.started, made.seconds, made.error, texts = call.record
    made.texts, made._is_partial = dict(texts), call.is_partial  # noqa: SLF001
    return made


def has_failed(evaluation: Evaluation) -> bool:
    """An added row in which an objective was not measured has no value, but did not fail."""
    return bool(np.isnan(evaluation.value)) and not evaluation._is_partial  # noqa: SLF001


def is_stale(evaluation: Evaluation) -> bool:
    """Whether fresh calls have contradicted it, so that the run no longer goes by it."""
    return evaluation._is_stale  # noqa: SLF001


def as_earlier_data(X: Any, Y: Any, goal: Goal) -> tuple[Any, Any]:
    """If `X` is a history, its points and a row of one replication for each; else what came."""
    if not (isinstance(X, list | tuple) and X and all(isinstance(e, Evaluation) for e in X)):
        return X, Y
    if Y is not None:
        return [e.x for e in X], Y
    # A metric that only some of the calls have is blank in the others.
    blank = {goal.metric: None} if any(goal.metric in e.metrics for e in X) else {}
    return [e.x for e in X], [[_outcome_of(e, goal, blank)] for e in X]


def _outcome_of(call: Evaluation, goal: Goal, blank: dict[Any, None]) -> Outcome:
    has_names = goal.metric and call.metrics
    returned = {**blank, **call.metrics} if has_names else (call.value, call.sem)
    record = Record(call.started, call.seconds, call.error, call.texts)
    outcome = goal.read("X", returned, complete=False)._replace(record=record)
    return outcome if has_failed(call) else goal.as_added(outcome)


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
        calls = [evaluation_of(call, ledger, box, metric) for call in ledger.recorded]
        for position in ledger.stale:
            calls[position]._is_stale = True  # noqa: SLF001
        return cls(calls, box.names if box.is_named else None)

    def to_frame(self) -> Any:
        """Lay the history out as a table, which `add` and `data=` read back.

        Returns:
            A pandas frame with a row for each call, and a column for each input, metric and text.
            The last columns are `started` (in UTC), `seconds`, `seed`, `error` and `strategy`.
            Inputs without names are `x0`, `x1`, ... A column whose name an earlier one or an input
            has gains a `_`.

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
    for name in dict.fromkeys(name for call in calls for name in call.texts):
        table[unused_label(name, table)] = [call.texts.get(name) for call in calls]
    pandas = require("pandas", "plot")
    record: dict[str, Any] = {field: [getattr(call, field) for call in calls] for field in RECORD}
    record["started"] = pandas.to_datetime(record["started"], unit="s").round("us")
    record["seed"] = pandas.array(record["seed"], dtype="Int64")
    return table | {record_label(field, table): column for field, column in record.items()}


def tally(history: History, stop_reason: str | None) -> str:
    """The last line of a result's summary."""
    points, failed = {e.point for e in history}, sum(map(has_failed, history))
    stop = f"; stopped by {stop_reason}" if stop_reason else ""
    return f"{len(history):,} calls at {len(points):,} points, {failed:,} failed{stop}"
