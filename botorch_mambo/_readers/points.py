"""Reading the points that users hand to the loop."""

import warnings
from collections import defaultdict
from collections.abc import Sized
from typing import Any

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._arguments import as_floats
from botorch_mambo._limits import check_size
from botorch_mambo._readers.options import position_of
from botorch_mambo._readers.tables import (
    Table,
    as_table,
    find_column,
    is_blank,
    is_frame,
    label_key,
    length_of,
    no_such_column,
    read_numbers,
)
from botorch_mambo._space.box import Box
from botorch_mambo._space.space import Space


def read_points(name: str, X: Any, box: Box) -> np.ndarray:
    """`n x d` points, from rows or by name; one point may be given flat."""
    points, _ = read_rows(name, X, box)
    check_points(name, points, box)
    return points


def read_starts(x0: Any, space: Space) -> np.ndarray:
    starts = np.empty((0, space.dim)) if x0 is None else read_points("x0", x0, space.box)
    if not space.box.contains(starts).all():
        raise ValueError("`x0` must lie inside `bounds`, with whole numbers where `integer`.")
    if space.feasible_set is not None:
        space.feasible_set.require_a_point(hints=starts)
        if not (held := space.contains(starts)).all():
            raise ValueError(f"Point {held.argmin()} of `x0` breaks `constraints`; correct it.")
    return starts


def read_rows(name: str, X: Any, box: Box, held: int = 0) -> tuple[np.ndarray, Table]:
    """The points, with NaN for empty cells, and the columns of a table that are not inputs.

    `held` rows are already in the loop.
    """
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) == 2:
        check_size(name, held + shape[0], shape[1], box.like)
    if hasattr(X, "to_dict") and len(shape) == 1 and _input_labels(name, X.to_dict(), box):
        X = [X.to_dict()]  # one row of a frame
    table = as_table(name, X)
    if table is None and box.choices:
        table = _table_by_position(name, X, box)
    others: Table = {}
    if table is None:
        points = _read_array(name, X, box)
    else:
        points, others = _read_table(name, table, box, may_be_unlabelled=is_frame(X))
    # A file that keeps fifteen digits can move a point from a bound to just beyond it.
    for end in (box.low, box.high):
        beyond = (points < box.low) | (points > box.high)
        points = np.where(beyond & (np.abs(points - end) <= 1e-14 * np.abs(end)), end, points)
    return np.where(box.categorical, points, box.representable(points)), others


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
    seen: dict[str, float] = {}
    unknown = []
    for cell in cells:
        if repr(cell) not in seen:
            position = position_of(cell, box.choices[i])
            seen[repr(cell)] = np.nan if position < 0 and is_blank(cell) else position
            unknown += [cell] if seen[repr(cell)] < 0 else []
    if unknown:
        warnings.warn(
            f"`{name}` gives {box.names[i]!r} the values {unknown[:5]}, which are not in "
            f"{box.choices[i]!r}. Those rows count as outside `bounds`.",
            BotorchWarning,
            stacklevel=2,
        )
    return [seen[repr(cell)] for cell in cells]


def check_points(name: str, points: np.ndarray, box: Box, skipped: Any = False) -> None:
    """Refuse points that no model could use, apart from the `skipped` rows."""
    faults = {
        "NaN, infinity or nothing": ~np.isfinite(points),
        "a value of zero or less for a log-scale input": (points <= 0) & box.log_scale,
    }
    for fault, wrong in faults.items():
        wrong[skipped] = False
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            shown = repr(box.names[column]) if box.is_named else column
            raise ValueError(f"`{name}[{row}, {shown}]` holds {fault}; drop or correct the row.")
