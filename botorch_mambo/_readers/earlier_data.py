"""Reading what `add` is given: points, and the outcomes of calls at each."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._arguments import as_floats
from botorch_mambo._readers.history_frame import (
    by_output_name,
    is_history_frame,
    read_history_frame,
)
from botorch_mambo._readers.outcome_tables import are_replications, read_calls, read_metrics
from botorch_mambo._readers.outcomes import Goal, Outcome, Outputs, could_be_estimate
from botorch_mambo._readers.points import check_points, read_rows
from botorch_mambo._readers.row_labels import in_order_of
from botorch_mambo._readers.tables import (
    BOOKKEEPING,
    Table,
    as_table,
    is_column,
    is_frame,
    is_labelled_series,
    length_of,
    read_numbers,
)
from botorch_mambo._space.box import Box


def as_arguments(data: Any) -> tuple[Any, Any]:
    """`X` and `Y` from the option `data`, which is `X` or the tuple `(X, Y)`."""
    if type(data) is not tuple or len(data) != 2:
        return data, None
    are_rows = all(isinstance(part, Mapping) for part in data) and data[0].keys() == data[1].keys()
    return (data, None) if are_rows else data


def read_data(
    X: Any, Y: Any, box: Box, goal: Goal, held: int
) -> list[tuple[np.ndarray, list[Outcome]]]:
    """Each row's point and outcomes. `held` points are already in the loop."""
    wanted = [name for name in (Y, goal.metric, *goal.required) if isinstance(name, str)]
    points, others = read_rows("X", X, box, held, wanted)
    is_history = is_history_frame(others, box.names)
    if (Y is None or isinstance(Y, str)) and is_history:
        rows = [[outcome] for outcome in read_history_frame(others, Y, box.names, goal)]
    elif Y is None or isinstance(Y, str):
        rows = [[outcome] for outcome in read_calls("X", others, Y, box.names, goal)]
    elif _are_outcomes(Y):
        rows = Y
    else:
        rows = _read_values(in_order_of(X, Y), points, box, goal)
        if len(rows) == len(points) and all(len(row) == 1 for row in rows):
            # The limited metrics may stand beside the inputs.
            others = by_output_name(others, box.names) if is_history else others
            beside = read_metrics("X", others, goal.required, len(points))
            rows = [
                [_with_metrics(outcome, metrics, goal)]
                for (outcome,), metrics in zip(rows, beside, strict=True)
            ]
    if len(rows) != len(points) or not all(rows):
        raise ValueError(
            f"`Y` must hold a value, or a row of replications, for each of {len(points)} points."
        )
    failed = np.array([all(np.isnan(o.value) and not o.is_partial for o in row) for row in rows])
    unset = np.isnan(points) | box.is_choice | ~box.free
    empty = failed & unset.all(1) & np.isnan(points).any(1)
    check_points("X", points, box, skipped=empty)
    for name in goal.further_objectives:
        if not failed.all() and not any(name in each.metrics for row in rows for each in row):
            raise ValueError(
                f"The added data has no {name!r}; give every one of the `objectives` by name."
            )
    for name in goal.limited:
        if not failed.all() and not any(name in each.metrics for row in rows for each in row):
            _warn(f"The added data has no {name!r}, so it cannot show that `limits` hold.")
    return [(x, row) for x, row, skip in zip(points, rows, empty, strict=True) if not skip]


def _with_metrics(outcome: Outcome, metrics: Outputs, goal: Goal) -> Outcome:
    joined = outcome._replace(metrics={**metrics, **outcome.metrics})
    return goal.as_added(joined) if outcome.is_partial else joined


def _are_outcomes(Y: Any) -> bool:
    """Whether it has been read already, as the calls of a history have."""
    first = Y[0] if isinstance(Y, list) and Y else None
    return isinstance(first, list) and bool(first) and isinstance(first[0], Outcome)


def _is_record(row: Any) -> bool:
    """Whether it is a named tuple, whose fields are no replications."""
    return isinstance(row, tuple) and hasattr(row, "_fields")


def _warn(message: str) -> None:
    warnings.warn(message, BotorchWarning, stacklevel=3)


def _read_values(Y: Any, points: np.ndarray, box: Box, goal: Goal) -> list[list[Outcome]]:
    """From `n` outcomes, `n` rows of them that may differ in length, or a table of metrics."""
    n = len(points)
    if n == 1 and is_labelled_series(Y) and not are_replications("Y", Y.index, goal):
        Y = [Y.to_dict()] if goal.metric else Y.to_frame().T
    if is_frame(Y) and Y.columns.nlevels == 2 and len(set(Y.columns.droplevel(1))) == 1:
        Y = Y.droplevel(0, axis=1)  # what `agg` or `pivot` makes of one quantity
    if is_frame(Y) or isinstance(Y, Mapping):
        table = as_table("Y", [Y] if n == 1 and _is_one_call(Y) else Y) or {}
        table = _without_inputs(table, points, box)
        if isinstance(Y, Mapping) or not are_replications("Y", table, goal):
            return [[outcome] for outcome in read_calls("Y", table, None, box.names, goal)]
        Y = np.transpose([read_numbers("Y", label, column) for label, column in table.items()])
    elif hasattr(Y, "to_numpy"):
        label, Y = getattr(Y, "name", None), Y.to_numpy()
        if Y.ndim == 1 and any(isinstance(cell, str) for cell in Y):
            Y = read_numbers("Y", label, Y)
    if not isinstance(Y, list | tuple) and getattr(Y, "dtype", None) != np.dtype(object):
        Y = np.atleast_1d(as_floats("Y", Y))
    rows = list(Y) if np.iterable(Y) else [Y]
    if rows and all(could_be_estimate(row) and not _is_record(row) for row in rows):
        _warn(
            "`Y` holds tuples of two numbers, which were taken as two replications each. Write "
            "[a, b] for that, or [(mean, sem)] for one call with its standard error."
        )
    return [
        [goal.as_added(goal.read("Y", each, complete=False)) for each in _replications(row, goal)]
        for row in rows
    ]


def _without_inputs(table: Table, points: np.ndarray, box: Box) -> Table:
    """The other columns, once those of inputs have shown that the rows are in the same order."""
    inputs = {name: table[name] for name in box.names if name in table and name not in BOOKKEEPING}
    if not inputs or len(inputs) == len(table) or length_of(table) != len(points):
        return table
    others = {name: [value] * len(points) for name, value in box.by_name(box.low).items()}
    given = read_rows("Y", others | {name: list(cells) for name, cells in inputs.items()}, box)[0]
    columns = [box.names.index(name) for name in inputs]
    if not np.allclose(given[:, columns], points[:, columns], 1e-6, 0, equal_nan=True):
        raise ValueError(
            f"`Y` has the inputs {list(inputs)[:6]} too, with other values or in another order "
            "than `X`. Pass one table that has both the inputs and the values."
        )
    return {label: column for label, column in table.items() if label not in inputs}


def _is_one_call(Y: Any) -> bool:
    return isinstance(Y, Mapping) and not any(map(is_column, Y.values()))


def _replications(row: Any, goal: Goal) -> list[Any]:
    if is_labelled_series(row) and not are_replications("Y", row.index, goal):
        return [row]
    if _is_record(row):
        return [row]
    if isinstance(row, float | Mapping):
        return [row]
    if isinstance(row, list | tuple):
        return list(row)
    values = np.atleast_1d(as_floats("Y", row))
    return values.tolist() if values.ndim == 1 else []
