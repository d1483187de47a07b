"""Reading the points that users hand to the loop."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Sized
from typing import Any

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._arguments import as_floats
from botorch_mambo._limits import check_size
from botorch_mambo._readers.options import position_of
from botorch_mambo._readers.optuna_frame import as_calls, is_trials_frame
from botorch_mambo._readers.tables import (
    Table,
    as_table,
    find_column,
    is_blank,
    is_frame,
    is_labelled_series,
    is_series,
    label_key,
    length_of,
    no_such_column,
    numbered_series,
    read_numbers,
    unused_label,
)
from botorch_mambo._space.box import Box


def read_points(name: str, X: Any, box: Box) -> np.ndarray:
    """`n x d` points, from rows or by name; one point may be given flat."""
    points, _ = read_rows(name, X, box)
    check_points(name, points, box)
    return points


def read_rows(
    name: str, X: Any, box: Box, held: int = 0, wanted: Collection[str] | None = None
) -> tuple[np.ndarray, Table]:
    """The points, with NaN for empty cells, and the columns of a table that are not inputs.

    `held` rows are already in the loop, and `wanted` names the outputs that will be read.
    """
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) == 2:
        check_size(name, held + shape[0], shape[1], box.like)
    X = _by_name(name, X, box)
    table = as_table(name, X)
    if table is not None and is_trials_frame(table, box.names):
        table = as_calls(name, table, box, wanted)
    if table is None and box.choices:
        table = _table_by_position(name, X, box)
    others: Table = {}
    if table is None:
        points = _read_array(name, X, box)
    else:
        points, others = _read_table(
            name, table, box, may_be_unlabelled=is_frame(X) or _are_series(X)
        )
    # A file that keeps fifteen digits can move a point from a bound to just beyond it.
    for end in (box.low, box.high):
        beyond = (points < box.low) | (points > box.high)
        points = np.where(beyond & (np.abs(points - end) <= 1e-14 * np.abs(end)), end, points)
    if box.step.any():  # 3 * 0.1 is meant as the step 0.3, and so is float32's nearest number.
        with np.errstate(invalid="ignore"):
            nearest = box.rounded(points)
            slack = np.minimum(1e-6 * box.step + 2e-7 * np.abs(points), 1e-3 * box.step)
            points = np.where(np.abs(points - nearest) < slack, nearest, points)
    return np.where(box.is_choice, points, box.representable(points)), others


def _by_name(name: str, X: Any, box: Box) -> Any:
    """`X` as a frame or as dicts, if it has the inputs' names somewhere else."""
    if is_frame(X) or is_series(X):
        levels = {level: None for level in X.index.names if level is not None}
        in_index = list(_input_labels(name, levels, box).values())
        if is_series(X) and in_index:  # what `groupby(inputs).y.mean()` leaves
            X = X.to_frame(unused_label("value", box.names))
        if is_frame(X):
            lacking = [level for level in in_index if level not in X.columns]
            return X.reset_index(lacking) if lacking else X
        is_row = _input_labels(name, X.to_dict(), box) or (box.is_named and is_labelled_series(X))
        return [X.to_dict()] if is_row and (box.dim > 1 or len(X) == 1 or box.names[0] in X) else X
    rows = [X] if hasattr(X, "_asdict") else X
    if isinstance(rows, list | tuple) and rows and all(hasattr(row, "_asdict") for row in rows):
        rows = [row._asdict() for row in rows]
        return rows if _input_labels(name, rows[0], box) else X
    return X


def _are_series(X: Any) -> bool:
    return isinstance(X, list | tuple) and all(map(is_series, X))


def _read_array(name: str, X: Any, box: Box) -> np.ndarray:
    points = as_floats(name, X)
    if points.ndim == 1:
        points = points[:, None] if box.dim == 1 else points[None]
    if points.ndim != 2 or points.shape[1] != box.dim or not len(points):
        raise ValueError(f"`{name}` has shape {points.shape}; it must be n x {box.dim}.")
    return points


def _table_by_position(name: str, X: Any, box: Box) -> Table:
    rows = list(X) if np.iterable(X) else []
    if rows and not isinstance(rows[0], list | tuple | np.ndarray):
        rows = [[cell] for cell in rows] if box.dim == 1 else [rows]
    if not rows or any(not isinstance(row, Sized) or len(row) != box.dim for row in rows):
        raise ValueError(f"`{name}` must be n x {box.dim}, or give the inputs by name.")
    return {label: [row[i] for row in rows] for i, label in enumerate(box.names)}


def _input_labels(name: str, table: Table, box: Box) -> dict[int, Any]:
    """The column of each input that the table has."""
    names = set(box.names)
    alike: defaultdict[str, list[Any]] = defaultdict(list)
    for label in table:
        alike[label_key(label)] += [] if label in names else [label]
    found = {
        i: wanted if wanted in table else find_column(name, alike[label_key(wanted)], wanted)
        for i, wanted in enumerate(box.names)
    }
    return {i: label for i, label in found.items() if label is not None}


def _read_table(
    name: str, table: Table, box: Box, may_be_unlabelled: bool
) -> tuple[np.ndarray, Table]:
    labels = _input_labels(name, table, box)
    if lacking := [i for i in np.flatnonzero(box.free) if i not in labels]:
        numbered = not any(isinstance(label, str) for label in table)
        if not (may_be_unlabelled and len(table) == box.dim and (numbered or not box.is_named)):
            fix = "Name a column after each input"
            fix += "" if box.is_named else f", or pass an n x {box.dim} table of the inputs alone"
            raise no_such_column(name, table, box.names[lacking[0]], fix)
        _, numbers = numbered_series(table) or ("", [])
        if numbers != sorted(numbers):
            raise ValueError(
                f"`{name}` has the columns {list(table)}, which are out of order. Sort them, or "
                f"pass `{name}.to_numpy()` to take them as they stand."
            )
        labels = dict(enumerate(table))
    if not length_of(table):
        raise ValueError(f"`{name}` has no rows; it must be n x {box.dim}.")
    points = np.tile(box.low, (length_of(table), 1))  # A fixed input needs no column.
    for i, label in labels.items():
        if i in box.choices:
            points[:, i] = _read_options(name, table[label], box, i)
        else:
            points[:, i] = read_numbers(name, label, table[label])
    used = set(labels.values())
    return points, {label: column for label, column in table.items() if label not in used}


def _read_options(name: str, cells: Any, box: Box, i: int) -> list[float]:
    cells, seen = list(cells), {}
    # Objects may print alike, and a frame makes a new object for each of its numbers.
    keys = [repr(cell) if np.isscalar(cell) else id(cell) for cell in cells]
    unknown = []
    for key, cell in zip(keys, cells, strict=True):
        if key not in seen:
            position = position_of(cell, box.choices[i])
            seen[key] = np.nan if position < 0 and is_blank(cell) else position
            unknown += [cell] if seen[key] < 0 else []
    if unknown:
        warnings.warn(
            f"`{name}` gives {box.names[i]!r} the values {unknown[:5]}, which are not in "
            f"{box.choices[i]!r}. Those rows count as outside `bounds`.",
            BotorchWarning,
            stacklevel=2,
        )
    return [seen[key] for key in keys]


def check_points(name: str, points: np.ndarray, box: Box, skipped: Any = False) -> None:
    """Refuse points that no model could use, apart from the `skipped` rows."""
    wrong = ~np.isfinite(points)
    wrong[skipped] = False
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        shown = repr(box.names[column]) if box.is_named else column
        raise ValueError(
            f"`{name}[{row}, {shown}]` holds NaN, infinity or nothing; drop or correct the row."
        )
