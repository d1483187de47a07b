"""Reading and checking the arguments that users pass."""

from collections.abc import Collection
from numbers import Integral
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


def as_floats(name: str, values: Any) -> np.ndarray:
    """A copy of a tensor, array, pandas object or nested list. `None` becomes NaN."""
    try:
        array = np.asarray(_without_tensors(values))
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its values have type {array.dtype}")
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must hold real numbers, in rows of one length: {error}"
        ) from None


def _without_tensors(values: Any) -> Any:
    if torch.is_tensor(values):
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, list | tuple):
        return [_without_tensors(value) for value in values]
    return values
