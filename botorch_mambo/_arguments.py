"""Reading and checking the arguments that users pass."""

import sys
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch


def check_choice(name: str, value: Any, choices: Collection[str], custom: bool = False) -> None:
    if not (value in choices if isinstance(value, str) else custom and callable(value)):
        extra = ", or a callable" if custom else ""
        raise ValueError(f"`{name}` is {value!r}; use one of {list(choices)}{extra}.")


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"`{name}` is {value!r}; pass an integer of at least {least}.")


def check_seconds(name: str, value: Any) -> None:
    if value is not None and not (isinstance(value, Real) and float(value) > 0):
        raise ValueError(f"`{name}` is {value!r}; pass a number of seconds above zero.")


def is_missing(value: Any) -> bool:
    """Whether one value is `None`, NaN, masked or `pd.NA`."""
    if value is None or value is np.ma.masked:
        return True
    if isinstance(value, float | np.floating):
        return bool(value != value)
    # Nobody holds a `pd.NA` without having imported pandas.
    return value is getattr(sys.modules.get("pandas"), "NA", None)


def as_floats(name: str, values: Any) -> np.ndarray:
    """A copy of a tensor, array, pandas object or nested list. Missing values become NaN."""
    try:
        array = np.asarray(_unwrapped(values))
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its values have type {array.dtype}")
        if array.dtype.kind == "O":
            array = np.where(np.vectorize(is_missing, otypes=[bool])(array), np.nan, array)
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must hold real numbers, in rows of one length: {error}"
        ) from None


def _unwrapped(values: Any) -> Any:
    if torch.is_tensor(values):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    if isinstance(values, list | tuple):
        return [_unwrapped(value) for value in values]
    return values


def read_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` is {value!r}; pass True or False.")
    return bool(value)
