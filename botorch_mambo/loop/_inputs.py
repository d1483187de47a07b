"""Reading the points and values that users hand to the loop."""

from typing import Any

import numpy as np

from botorch_mambo._arguments import as_floats
from botorch_mambo._limits import check_size
from botorch_mambo.loop._space import Space


def read_points(name: str, X: Any, space: Space, held: int = 0) -> np.ndarray:
    """`n x d` points; one point may be given flat. `held` rows are already in the loop."""
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) == 2:
        check_size(name, held + shape[0], shape[1], space.like)
    points = as_floats(name, X)
    if points.ndim == 1:
        points = points[:, None] if space.dim == 1 else points[None]
    if points.ndim != 2 or points.shape[1] != space.dim or not len(points):
        raise ValueError(f"`{name}` has shape {points.shape}; it must be n x {space.dim}.")
    points = space.representable(points)
    faults = {
        "NaN or infinity": ~np.isfinite(points),
        "a value of zero or less for a log-scale input": (points <= 0) & space.log_scale,
        "another value for an input that `bounds` fixes": (points != space.low) & ~space.free,
    }
    for fault, wrong in faults.items():
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise ValueError(f"`{name}[{row}, {column}]` holds {fault}; drop or correct the row.")
    return points


def read_replications(Y: Any, n: int) -> list[np.ndarray]:
    """The values at each of `n` points, from `n` numbers or `n` rows of any lengths."""
    if hasattr(Y, "to_numpy"):
        Y = Y.to_numpy()
    if isinstance(Y, list | tuple) or (getattr(Y, "dtype", None) == np.dtype(object) and Y.ndim):
        rows = [np.atleast_1d(as_floats("Y", row)) for row in Y]
    else:
        table = np.atleast_1d(as_floats("Y", Y))
        rows = list(table[:, None] if table.ndim == 1 else table)
    if len(rows) != n or any(row.ndim != 1 or not len(row) for row in rows):
        raise ValueError(
            f"`Y` must hold a value, or a row of replications, for each of {n} points."
        )
    if not np.isfinite(np.concatenate(rows)).all():
        raise ValueError(
            "`Y` holds NaN or infinity; drop those values. "
            "For unequal replication counts, pass a list of lists."
        )
    return rows


def read_value(name: str, value: Any) -> float:
    """One call's outcome, as NaN if the call failed."""
    array = as_floats(name, value)
    if array.size != 1:
        raise ValueError(f"`{name}` gave {array.size} numbers for one call; give one number.")
    number = float(array.item())
    return number if np.isfinite(number) else np.nan


def read_values(values: Any) -> list[float]:
    listed = values if isinstance(values, list | tuple) else as_floats("values", values).ravel()
    return [read_value("values", value) for value in listed]
