"""Arguments that say something of some of the inputs, by name or by position."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._arguments import as_floats
from botorch_mambo._readers.tables import is_labelled_series
from botorch_mambo._space.box import Ranges

Lengths = float | Sequence[float | None] | Mapping[Any, float]


def read_marked(argument: str, inputs: Any, ranges: Ranges) -> list[int]:
    """The positions that a list of names or positions, or a flag for each input, picks out."""
    if is_labelled_series(inputs) and all(isinstance(flag, Real | np.bool_) for flag in inputs):
        if not all(flag in (0, 1) for flag in inputs):
            raise ValueError(f"`{argument}` is a series by name; give it True or False for each.")
        inputs = [name for name, flag in inputs.items() if flag]
    listed = inputs.tolist() if hasattr(inputs, "tolist") else inputs
    listed = [listed] if isinstance(listed, str) else listed
    if not isinstance(listed, Iterable) or isinstance(listed, Mapping):
        raise ValueError(f"`{argument}` is {inputs!r}; pass a list of names or positions.")
    listed = list(listed)
    if _is_mask(argument, listed, ranges.ends.shape[1]):
        listed = [i for i, flag in enumerate(listed) if flag]
    return [_range_at(argument, entry, ranges) for entry in listed]


def _is_mask(argument: str, listed: list[Any], dim: int) -> bool:
    """Positions are distinct integers, so any other run of zeros and ones was meant as flags."""
    if not all(isinstance(entry, Real | np.bool_) and entry in (0, 1) for entry in listed):
        return False
    are_integers = not any(isinstance(entry, bool | np.bool_ | float) for entry in listed)
    if are_integers and len(set(listed)) == len(listed):
        if listed == [1, 0] and dim == 2:
            warnings.warn(
                f"`{argument}` is [1, 0], and was taken as two positions. Write [0, 1] for that, "
                "or [True, False] for the first input alone.",
                BotorchWarning,
                stacklevel=2,
            )
        return listed == [1] and dim == 1
    if len(listed) != dim:
        raise ValueError(
            f"`{argument}` has {len(listed)} flags for {dim} inputs; give one for each, or list "
            "names or positions."
        )
    return True


def _range_at(argument: str, entry: Any, ranges: Ranges) -> int:
    if (i := ranges.position(argument, entry)) in ranges.choices:
        raise ValueError(f"`{argument}` lists {entry!r}, which is a `Choice`; remove it.")
    return i


def by_position(argument: str, given: Any, ranges: Ranges) -> dict[int, Any]:
    """The values of a dict or a series whose keys are names or positions."""
    if not hasattr(given, "items"):
        raise ValueError(
            f"`{argument}` is {given!r}; pass a dict by the inputs' names or positions."
        )
    values = {}
    for entry, value in given.items():
        if (i := ranges.position(argument, entry)) in values:
            raise ValueError(f"`{argument}` gives input {entry!r} twice; keep one.")
        values[i] = value
    return values


def read_lengths(argument: str, given: Any, ranges: Ranges) -> np.ndarray:
    """A length above zero for each input, or NaN for none. One number is for all the ranges."""
    dim = ranges.ends.shape[1]
    if hasattr(given, "items"):
        values = by_position(argument, given, ranges)
        given = [values.get(i) for i in range(dim)]
    if any(isinstance(v, bool | np.bool_) for v in (given if isinstance(given, list) else [given])):
        raise ValueError(f"`{argument}` holds True or False; pass lengths in the inputs' units.")
    lengths = as_floats(argument, given)
    if not lengths.ndim and not np.isnan(lengths):
        lengths = np.where(np.isin(np.arange(dim), list(ranges.choices)), np.nan, lengths)
    if lengths.shape != (dim,) or (lengths <= 0).any() or np.isinf(lengths).any():
        raise ValueError(
            f"`{argument}` must be a number above zero, a dict of them by name or position, or a "
            f"list with one, or `None`, for each of the {dim} inputs."
        )
    return lengths


def read_step(step: Any, ranges: Ranges) -> np.ndarray | None:
    if step is None:
        return None
    lengths = np.nan_to_num(read_lengths("step", step, ranges))
    for i in ranges.choices:
        if lengths[i] and ranges.names:
            raise ValueError(f"`step` has {ranges.names[i]!r}, which is a `Choice`; remove it.")
    return lengths
