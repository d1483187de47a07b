"""Reading what `add` is given: points, and the outcomes of calls at each."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._arguments import as_floats, is_missing
from botorch_mambo._readers.outcomes import Goal, Outcome, could_be_estimate, read_estimate
from botorch_mambo._readers.points import check_points, read_rows
from botorch_mambo._readers.tables import (
    BOOKKEEPING,
    Table,
    as_table,
    find_column,
    is_frame,
    label_key,
    no_such_column,
    read_numbers,
    unused_label,
)
from botorch_mambo._space.box import Box


def read_data(
    X: Any, Y: Any, box: Box, goal: Goal, held: int
) -> list[tuple[np.ndarray, list[Outcome]]]:
    """Each row's point and outcomes. `held` points are already in the loop."""
    points, others = read_rows("X", X, box, held)
    if Y is None or isinstance(Y, str):
        rows = [[outcome] for outcome in _read_columns("X", others, Y, box, goal)]
    else:
        rows = _read_values(Y, len(points), box, goal)
        if len(rows) == len(points) and all(len(row) == 1 for row in rows):
            # The limited metrics may stand beside the inputs.
            beside = _read_metrics("X", others, goal.limited, len(points))
            rows = [
                [outcome._replace(metrics={**metrics, **outcome.metrics})]
                for (outcome,), metrics in zip(rows, beside, strict=True)
            ]
    if len(rows) != len(points) or not all(rows):
        raise ValueError(
            f"`Y` must hold a value, or a row of replications, for each of {len(points)} points."
        )
    failed = np.array([all(np.isnan(outcome.value) for outcome in row) for row in rows])
    unset = np.isnan(points) | box.categorical | ~box.free
    empty = failed & unset.all(1) & np.isnan(points).any(1)
    check_points("X", points, box, skipped=empty)
    for name in goal.limited:
        if not failed.all() and not any(name in each.metrics for row in rows for each in row):
            _warn(f"The added data has no {name!r}, so it cannot show that `limits` hold.")
    return [(x, row) for x, row, skip in zip(points, rows, empty, strict=True) if not skip]


def _warn(message: str) -> None:
    warnings.warn(message, BotorchWarning, stacklevel=3)


def _read_values(Y: Any, n: int, box: Box, goal: Goal) -> list[list[Outcome]]:
    """From `n` outcomes, `n` rows of them that may differ in length, or a table of metrics."""
    if is_frame(Y) or isinstance(Y, Mapping):
        table = as_table("Y", [Y] if n == 1 and _is_one_call(Y) else Y) or {}
        named = [goal.metric, "sem"] if goal.metric else ["sem"]
        if isinstance(Y, Mapping) or goal.limited or find_column("Y", table, *named) is not None:
            return [[outcome] for outcome in _read_columns("Y", table, None, box, goal)]
        Y = np.transpose([read_numbers("Y", label, column) for label, column in table.items()])
    elif hasattr(Y, "to_numpy"):
        label, Y = getattr(Y, "name", None), Y.to_numpy()
        if Y.ndim == 1 and any(isinstance(cell, str) for cell in Y):
            Y = read_numbers("Y", label, Y)
    if not isinstance(Y, list | tuple) and getattr(Y, "dtype", None) != np.dtype(object):
        Y = np.atleast_1d(as_floats("Y", Y))
    rows = list(Y) if np.iterable(Y) else [Y]
    if rows and all(could_be_estimate(row) for row in rows):
        _warn(
            "`Y` holds tuples of two numbers, which were taken as two replications each. Write "
            "[a, b] for that, or [(mean, sem)] for one call with its standard error."
        )
    return [[goal.read("Y", each, complete=False) for each in _replications(row)] for row in rows]


def _is_one_call(Y: Any) -> bool:
    return isinstance(Y, Mapping) and not any(isinstance(value, list) for value in Y.values())


def _replications(row: Any) -> list[Any]:
    if isinstance(row, float | Mapping):
        return [row]
    if isinstance(row, list | tuple):
        return list(row)
    values = np.atleast_1d(as_floats("Y", row))
    return values.tolist() if values.ndim == 1 else []


def _read_columns(
    name: str, table: Table, wanted: str | None, box: Box, goal: Goal
) -> list[Outcome]:
    """A call for each row of a table, such as a history's frame."""
    usual = {word: unused_label(word, box.names) for word in (*BOOKKEEPING, "sem")}
    choices = [wanted] if wanted else [goal.metric or usual["value"], usual["value"], "mean"]
    label = find_column(name, table, *choices)
    if label is None:
        fix = "Pass the values, or the name of their column, as `Y`"
        raise no_such_column(name, table, choices[0], fix) if table else ValueError(f"{fix}.")
    sem_label = find_column(name, table, f"{str(label).strip()}_sem", usual["sem"])
    if goal.metric and label != usual["value"] and usual["value"] in table:
        # In a history, the plain `sem` belongs to `value`, which may be another metric.
        sem_label = find_column(name, table, f"{label}_sem")
    estimates = _read_estimates(name, table, label, sem_label)
    taken = {label, sem_label, *usual.values()}
    rest = {key: column for key, column in table.items() if key not in taken or key in goal.limited}
    recorded = _recorded_names(rest, goal) if goal.metric else []
    metrics = _read_metrics(name, rest, [*goal.limited, *recorded], len(estimates))
    return [Outcome(*estimate, each) for estimate, each in zip(estimates, metrics, strict=True)]


def _recorded_names(table: Table, goal: Goal) -> list[str]:
    """The other columns of numbers, less sems and the row numbers that `to_csv` writes."""
    taken = {label_key(name) for name in goal.limited}
    taken |= {label_key(f"{label_key(label)}_sem") for label in table}
    return [
        label
        for label, column in table.items()
        if isinstance(label, str)
        and label_key(label) not in taken
        and not label.startswith("Unnamed:")
        and all(isinstance(cell, Real) or is_missing(cell) for cell in column)
    ]


def _read_metrics(name: str, table: Table, keys: Any, n: int) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{} for _ in range(n)]
    for key in keys:
        if (label := find_column(name, table, key)) is not None:
            estimates = _read_estimates(name, table, label, find_column(name, table, f"{key}_sem"))
            for row, estimate in zip(rows, estimates, strict=True):
                row.update({} if np.isnan(estimate[0]) else {key: estimate})
    return rows


def _read_estimates(
    name: str, table: Table, label: Any, sem_label: Any
) -> list[tuple[float, float]]:
    cells = table[label]
    if not any(isinstance(cell, tuple) for cell in cells):
        cells = read_numbers(name, label, cells).tolist()
        if sem_label is not None:
            cells = zip(
                cells, read_numbers(name, sem_label, table[sem_label]).tolist(), strict=True
            )
    return [read_estimate(f"{name}[{label!r}]", cell) for cell in cells]
