"""Reading and checking the arguments that users pass."""

import inspect
import sys
from collections.abc import Callable, Collection
from difflib import get_close_matches
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch

P = ParamSpec("P")
T = TypeVar("T")


def suggestion(word: Any, known: Collection[str]) -> str:
    """A sentence that names the nearest known word; empty if none is near."""
    near = get_close_matches(word.lower(), list(known), n=1) if isinstance(word, str) else []
    return f" Did you mean `{near[0]}`?" if near else ""


def suggests_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function refuse a misspelt keyword with the nearest of its own."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]
    shown = function.__qualname__.removesuffix(".__init__")

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs:
            if name not in known:
                advice = suggestion(name, known) or f" See `help({shown})`."
                raise TypeError(f"`{shown}` has no option `{name}`.{advice}")
        return function(*args, **kwargs)

    return checked


def check_choice(name: str, value: Any, choices: Collection[str], custom: bool = False) -> None:
    if not (value in choices if isinstance(value, str) else custom and callable(value)):
        extra = ", or a callable" if custom else ""
        raise ValueError(
            f"`{name}` is {value!r}; use one of {list(choices)}{extra}."
            + suggestion(value, choices)
        )


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"`{name}` is {value!r}; pass an integer of at least {least}.")


def check_seconds(name: str, value: Any) -> None:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if value is not None and not (is_number and float(value) > 0):
        raise ValueError(f"`{name}` is {value!r}; pass a number of seconds above zero.")


def read_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` is {value!r}; pass True or False.")
    return bool(value)


def read_device(device: Any) -> torch.device:
    """The device to compute on, once it has shown that it is there and has float64."""
    try:
        probe = torch.ones((), dtype=torch.double, device="cpu" if device is None else device)
        probe.item()
    # Which of these torch raises depends on the device and on how torch was built.
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"`device` {str(device)!r} is absent or lacks float64, which the search needs "
            f'({str(error).splitlines()[0]}). Pass `device="cpu"`; the objective can still use '
            "any device."
        ) from None
    return probe.device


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
