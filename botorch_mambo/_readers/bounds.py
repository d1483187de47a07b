"""Reading `bounds`, in the forms that people write."""

from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds
from torch import Tensor

from botorch_mambo._arguments import as_floats
from botorch_mambo._readers.inputs import read_marked, read_step
from botorch_mambo._readers.tables import as_table, find_column, is_frame
from botorch_mambo._space.box import Box, Ranges
from botorch_mambo._space.choice import Choice

_LOW = ("low", "lower", "min", "minimum", "lb", "lo", "lower_bound")
_HIGH = ("high", "upper", "max", "maximum", "ub", "hi", "upper_bound")
_NAME = ("name", "parameter", "input", "variable")
_FORMS = "pass a 2 x d array or tensor, a list of (low, high) tuples, or a dict of them by name"


def read_box(
    bounds: Any,
    integer: Any = (),
    log_scale: Any = (),
    step: Any = None,
    device: Any = None,
    x0: Any = None,
) -> Box:
    """`x0` gives the number of inputs if `bounds` is SciPy's, with one range for all."""
    if isinstance(bounds, Bounds) and np.size(bounds.lb) == np.size(bounds.ub) == 1:
        ones = np.ones(_width_of(x0))
        bounds = Bounds(bounds.lb * ones, bounds.ub * ones)
    ranges = _read_ranges(bounds)
    return Box(
        ranges,
        bounds if torch.is_tensor(bounds) else None,
        read_marked("integer", integer, ranges),
        read_marked("log_scale", log_scale, ranges),
        read_step(step, ranges),
        device,
    )


def _width_of(x0: Any) -> int:
    if x0 is None:
        return 1
    table = as_table("x0", x0)
    return len(table) if table is not None else np.atleast_1d(as_floats("x0", x0)).shape[-1]


def _is_flag(entry: Any) -> bool:
    """Whether the ends of a range are `False` and `True`."""
    ends = entry.tolist() if hasattr(entry, "tolist") else entry
    is_pair = isinstance(ends, list | tuple) and len(ends) == 2
    return is_pair and all(isinstance(end, bool | np.bool_) for end in ends)


def _read_ranges(bounds: Any) -> Ranges:
    if is_frame(bounds):
        return _read_frame(bounds)
    if hasattr(bounds, "to_dict"):  # a pandas series of pairs
        bounds = bounds.to_dict() if _are_names(bounds.index) else list(bounds)
    if isinstance(bounds, Mapping):
        return _read_named(bounds)
    if isinstance(bounds, Bounds):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    elif isinstance(bounds, Iterator | ValuesView):
        bounds = list(bounds)
    return Ranges(_read_unnamed(bounds))


def _are_names(labels: Any) -> bool:
    return all(isinstance(label, str) for label in labels)


def _read_unnamed(bounds: Any) -> np.ndarray:
    listed = isinstance(bounds, list | tuple)
    if listed and any(isinstance(entry, Choice) or _is_flag(entry) for entry in bounds):
        raise ValueError(
            "`bounds` has a `Choice` or a flag, which needs named inputs; pass a dict such as "
            '{"rate": (low, high), "cache": Choice(False, True)}.'
        )
    try:
        array = as_floats("bounds", bounds)
    except ValueError as error:
        raise ValueError(f"{error}; {_FORMS}.") from None
    if listed and array.ndim == 2 and array.shape[1] == 2:
        if len(array) != 2 or all(isinstance(pair, tuple) for pair in bounds):
            return array.T
        if not all(isinstance(row, np.ndarray | Tensor) for row in bounds):
            raise _ambiguity(array)
    if array.ndim != 2 or len(array) != 2 or not array.size:
        raise ValueError(f"`bounds` has shape {array.shape}; {_FORMS}.")
    return array


def _ambiguity(array: np.ndarray) -> ValueError:
    (a, b), (c, d) = array.tolist()
    return ValueError(
        f"`bounds` could be read two ways. For one (low, high) pair per input, write "
        f"[({a}, {b}), ({c}, {d})]; for a row of lows and a row of highs, write "
        f"np.array([[{a}, {b}], [{c}, {d}]])."
    )


def _read_named(bounds: Mapping[Any, Any]) -> Ranges:
    if not bounds or not _are_names(bounds):
        raise ValueError("`bounds` must map each input's name, a string, to (low, high).")
    written_as_pairs = all(isinstance(entry, tuple | Choice) for entry in bounds.values())
    if len(bounds) == 2 and _end_labels(bounds) and not written_as_pairs:
        raise ValueError(
            f"`bounds` has the keys {list(bounds)}, which would be taken for the names of inputs. "
            "Map each name to a (low, high) tuple, or pass `zip(lows, highs)`."
        )
    ends = np.array([_read_entry(name, entry) for name, entry in bounds.items()]).T
    choices = {i: entry for i, entry in enumerate(bounds.values()) if isinstance(entry, Choice)}
    return Ranges(ends, tuple(map(str, bounds)), choices, gives_dicts=True)


def _read_entry(name: str, entry: Any) -> np.ndarray:
    if isinstance(entry, Choice):
        return np.array([0.0, len(entry.options) - 1])
    if _is_flag(entry):
        raise ValueError(
            f"`bounds[{name!r}]` is {entry!r}; for a flag, pass `Choice(False, True)`."
        )
    try:
        ends = as_floats(name, entry)
    except ValueError:
        ends = np.empty(0)
    if ends.shape != (2,) or isinstance(entry, range):
        raise ValueError(
            f"`bounds[{name!r}]` is {entry!r}; pass (low, high), with equal ends to fix the input, "
            "or `Choice(...)` for a set of options."
        )
    return ends


def _end_labels(labels: Any) -> list[Any] | None:
    """The two labels that stand for the low and the high end, if both are there."""
    found = [find_column("bounds", labels, *words) for words in (_LOW, _HIGH)]
    return None if None in found else found


def _read_frame(frame: Any) -> Ranges:
    frame = frame.dropna(how="all").dropna(how="all", axis=1)
    if ends := _end_labels(frame.columns):
        return _read_row_per_input(frame, ends)
    if ends := _end_labels(frame.index):
        frame = frame.loc[ends]
    elif frame.shape == (2, 2):
        raise _ambiguity(as_floats("bounds", frame))
    elif len(frame) != 2:
        raise ValueError(
            f"`bounds` is a frame with the columns {list(frame.columns)}; give it a row for each "
            "input, with (low, high) in columns named `low` and `high`."
        )
    # This is a 2 x d array with labels, so the objective gets arrays.
    names = tuple(frame.columns) if _are_names(frame.columns) else None
    return Ranges(as_floats("bounds", frame), names and _distinct(names))


def _read_row_per_input(frame: Any, ends: list[Any]) -> Ranges:
    column = find_column("bounds", frame.columns, *_NAME)
    if column is None and not _are_names(frame.index) and frame.columns[0] not in ends:
        column = frame.columns[0]  # where `read_csv` leaves a saved index
    names = list(frame.index if column is None else frame[column])
    array = as_floats("bounds", frame[ends]).T
    if not _are_names(names):
        return Ranges(array)
    return Ranges(array, _distinct(tuple(name.strip() for name in names)), gives_dicts=True)


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        raise ValueError("`bounds` names an input twice; give each name one (low, high).")
    return names
