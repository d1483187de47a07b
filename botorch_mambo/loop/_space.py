"""The search space, and the unit cube of its free inputs that the model works in."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_mambo._arguments import as_floats
from botorch_mambo._limits import check_size


def _read_bounds(bounds: Any) -> np.ndarray:
    array = as_floats("bounds", bounds)
    if isinstance(bounds, list | tuple) and array.ndim == 2 and array.shape[1] == 2:
        if len(array) != 2 or all(isinstance(pair, tuple) for pair in bounds):
            return array.T
        if not all(isinstance(row, np.ndarray | Tensor) for row in bounds):
            (a, b), (c, d) = array.tolist()
            raise ValueError(
                f"`bounds` could be read two ways. For one (low, high) pair per input, write "
                f"[({a}, {b}), ({c}, {d})]; for a row of lows and a row of highs, write "
                f"np.array([[{a}, {b}], [{c}, {d}]])."
            )
    if array.ndim != 2 or len(array) != 2 or not array.size:
        raise ValueError(
            f"`bounds` has shape {array.shape}; pass a 2 x d array or tensor, "
            "or a list of (low, high) tuples."
        )
    return array


def _mask(name: str, indices: Sequence[int], d: int) -> np.ndarray:
    listed = indices.tolist() if hasattr(indices, "tolist") else indices
    if not isinstance(listed, list | tuple | range | set) or not all(
        isinstance(i, Integral) and not isinstance(i, bool) and 0 <= int(i) < d for i in listed
    ):
        raise ValueError(f"`{name}` must list input positions, from 0 to {d - 1}.")
    return np.isin(np.arange(d), list(listed))


class Space:
    """Points are float64 arrays in the user's units; unit points are tensors like `self.like`."""

    def __init__(self, bounds: Any, integer: Sequence[int], log_scale: Sequence[int]) -> None:
        self.low, self.high = _read_bounds(bounds)
        self.dim = len(self.low)
        self._gives_tensors = torch.is_tensor(bounds)
        single = self._gives_tensors and bounds.dtype == torch.float32
        self._precision = np.float32 if single else np.float64
        self.like = torch.zeros(
            (),
            dtype=torch.float32 if single else torch.double,
            device=bounds.device if self._gives_tensors else "cpu",
        )
        check_size("bounds", 1, self.dim, self.like)
        self.integer = _mask("integer", integer, self.dim)
        self.log_scale = _mask("log_scale", log_scale, self.dim)
        self._check_ranges()
        self.free = self.low < self.high
        if not self.free.any():
            raise ValueError("`bounds` fixes every input; give at least one a range.")
        # Half a step more at each end gives every integer a cell of its own.
        self._start = self._straighten(self.low - 0.5 * self.integer)
        self._width = self._straighten(self.high + 0.5 * self.integer) - self._start

    def _check_ranges(self) -> None:
        low, high = self.low, self.high
        with np.errstate(invalid="ignore", over="ignore"):
            faults = {
                "make it finite": ~np.isfinite(high - low),
                "put the low end first": low > high,
                "`log_scale` needs it above zero": self.log_scale & (low <= 0),
                "`integer` needs whole numbers": self.integer & ((low % 1 != 0) | (high % 1 != 0)),
            }
        for fix, wrong in faults.items():
            if wrong.any():
                i = wrong.argmax()
                raise ValueError(f"`bounds` of input {i} is ({low[i]}, {high[i]}); {fix}.")

    def _straighten(self, X: np.ndarray) -> np.ndarray:
        return np.log(X, out=X.copy(), where=self.log_scale) if self.log_scale.any() else X

    def to_unit(self, X: np.ndarray) -> Tensor:
        offsets = (self._straighten(X) - self._start)[..., self.free]
        return self.tensor(offsets / self._width[self.free])

    def from_unit(self, unit: Tensor) -> np.ndarray:
        X = np.tile(self._start, (len(unit), 1))
        X[:, self.free] += self._width[self.free] * unit.cpu().double().numpy()
        np.exp(X, out=X, where=self.log_scale)
        np.rint(X, out=X, where=self.integer)
        return self.representable(X.clip(self.low, self.high))

    def representable(self, X: np.ndarray) -> np.ndarray:
        """Round to what the objective will receive. Adding zero makes -0.0 the same as 0.0."""
        return X.astype(self._precision).astype(np.float64) + 0.0

    def snap(self, unit: Tensor) -> Tensor:
        return self.to_unit(self.from_unit(unit)) if self.integer.any() else unit

    def contains(self, X: np.ndarray) -> np.ndarray:
        whole = (X[..., self.integer] % 1 == 0).all(-1)
        return ((self.low <= X) & (self.high >= X)).all(-1) & whole

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(values, dtype=self.like.dtype, device=self.like.device)

    def for_user(self, X: np.ndarray) -> Any:
        return self.tensor(X) if self._gives_tensors else X.copy()

    def description(self) -> dict[str, Any]:
        return {
            "bounds": [self.low.tolist(), self.high.tolist()],
            "integer": np.flatnonzero(self.integer).tolist(),
            "log_scale": np.flatnonzero(self.log_scale).tolist(),
        }
