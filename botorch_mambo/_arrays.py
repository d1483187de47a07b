"""Turning what users pass into float64 arrays."""

from typing import Any

import numpy as np
import torch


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
