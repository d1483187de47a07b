"""The inputs: their names, kinds and ranges, and the forms in which a point is handed out."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_mambo._limits import check_size
from botorch_mambo._space.choice import Choice, label_of, option_of


class Ranges(NamedTuple):
    """A `Choice` of k options ranges over their positions, 0 to k - 1."""

    ends: np.ndarray  # 2 x d
    names: tuple[str, ...] | None = None
    choices: Mapping[int, Choice] = {}
    gives_dicts: bool = False


class Box:
    """A point is a float64 array in the user's units, with a `Choice` as its option's position.

    Attributes:
        names: Of the inputs; `x0`, `x1`, ... if the user gave none.
        free: Which inputs are not fixed.
        ordered: Which inputs are free and no `Choice`.
        like: A tensor with the dtype and device to compute in.
        column_inputs: The input that each column of `expand` belongs to.
    """

    def __init__(self, ranges: Ranges, like: Tensor | None, integer: Any, log_scale: Any) -> None:
        self.low, self.high = ranges.ends
        self.dim, self.choices = len(self.low), dict(ranges.choices)
        self.is_named, self.gives_dicts = ranges.names is not None, ranges.gives_dicts
        self._gives_tensors = like is not None
        single = like is not None and like.dtype == torch.float32
        self.precision = np.float32 if single else np.float64
        self.like = torch.zeros(
            (),
            dtype=torch.float32 if single else torch.double,
            device="cpu" if like is None else like.device,
        )
        check_size("bounds", 1, self.dim, self.like)
        self.names = ranges.names or tuple(f"x{i}" for i in range(self.dim))
        self.categorical = np.isin(np.arange(self.dim), list(self.choices))
        self.integer = self._mask("integer", integer)
        self.log_scale = self._mask("log_scale", log_scale)
        self._check_ranges()
        self.free = self.low < self.high
        if not self.free.any():
            raise ValueError("`bounds` fixes every input; give at least one a range.")
        self.ordered = self.free & ~self.categorical
        self.discrete = self.integer | self.categorical
        # Half a step more at each end gives every integer a cell of its own.
        self._start = self._straighten(self.low - 0.5 * self.discrete)
        self.width = self._straighten(self.high + 0.5 * self.discrete) - self._start
        counts = np.where(self.categorical, self.high + 1, 1).astype(int)
        self.column_inputs = np.repeat(np.arange(self.dim), counts)

    @classmethod
    def described(cls, settings: Mapping[str, Any]) -> "Box":
        """The box of a `description` and a `presentation`. Tensors are on the CPU."""
        names, form = settings["names"], settings["points_as"]
        choices = {
            names.index(name): Choice([option_of(label) for label in labels])
            for name, labels in settings["choices"].items()
        }
        ranges = Ranges(
            np.array(settings["bounds"]), names and tuple(names), choices, form == "dict"
        )
        dtype = {"float32": torch.float32, "float64": torch.double}.get(form)
        like = None if dtype is None else torch.zeros((), dtype=dtype, device="cpu")
        return cls(ranges, like, settings["integer"], settings["log_scale"])

    def description(self) -> dict[str, Any]:
        """What a resumed run must agree with."""
        return {
            "names": list(self.names) if self.is_named else None,
            "choices": {self.names[i]: label_of(each.options) for i, each in self.choices.items()},
            "bounds": [self.low.tolist(), self.high.tolist()],
            "integer": np.flatnonzero(self.integer).tolist(),
            "log_scale": np.flatnonzero(self.log_scale).tolist(),
        }

    def presentation(self) -> str:
        if self._gives_tensors:
            return np.dtype(self.precision).name
        return "dict" if self.gives_dicts else "array"

    def _mask(self, argument: str, inputs: Any) -> np.ndarray:
        listed = inputs.tolist() if hasattr(inputs, "tolist") else inputs
        listed = [listed] if isinstance(listed, str) else listed
        if not isinstance(listed, Iterable) or isinstance(listed, Mapping):
            raise ValueError(f"`{argument}` is {inputs!r}; pass a list of names or positions.")
        mask = np.zeros(self.dim, dtype=bool)
        for entry in listed:
            i = self.position(argument, entry)
            if self.categorical[i]:
                raise ValueError(f"`{argument}` lists {entry!r}, which is a `Choice`; remove it.")
            mask[i] = True
        return mask

    def position(self, argument: str, entry: Any) -> int:
        """The position of an input that `argument` gave by name or by position."""
        if isinstance(entry, str) and entry in self.names:
            return self.names.index(entry)
        if (
            isinstance(entry, Integral)
            and not isinstance(entry, bool)
            and 0 <= int(entry) < self.dim
        ):
            return int(entry)
        named = ", or their names in `bounds`" if self.is_named else ""
        raise ValueError(
            f"`{argument}` has {entry!r}; use input positions, from 0 to {self.dim - 1}{named}."
        )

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
                name = repr(self.names[i]) if self.is_named else i
                raise ValueError(
                    f"`bounds` of input {name} is (low, high) = ({low[i]}, {high[i]}); {fix}."
                )

    def _straighten(self, X: np.ndarray) -> np.ndarray:
        return np.log(X, out=X.copy(), where=self.log_scale) if self.log_scale.any() else X

    def shares(self, X: np.ndarray) -> np.ndarray:
        """How far along its range each input lies, from 0 to 1 on its own scale."""
        return (self._straighten(X) - self._start) / np.where(self.free, self.width, np.inf)

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The points at these `shares`, not yet rounded."""
        X = self._start + self.width * shares.clip(0, 1)
        return np.exp(X, out=X, where=self.log_scale).clip(self.low, self.high)

    def scale_at(self, X: np.ndarray) -> np.ndarray:
        """The change of each ordered input for a change of its share; one row if all agree."""
        stretch = np.where(self.log_scale, X, 1) if self.log_scale.any() else np.ones((1, 1))
        return stretch * self.width * self.ordered

    def rounded(self, X: np.ndarray) -> np.ndarray:
        """The nearest points that the objective can receive."""
        whole = np.where(self.discrete, np.rint(X), X)
        return self.representable(whole.clip(self.low, self.high))

    def representable(self, X: np.ndarray) -> np.ndarray:
        """Round to the objective's precision. Adding zero makes -0.0 the same as 0.0."""
        return X.astype(self.precision).astype(np.float64) + 0.0

    def contains(self, X: np.ndarray) -> np.ndarray:
        whole = (X[..., self.discrete] % 1 == 0).all(-1)
        return ((self.low <= X) & (self.high >= X)).all(-1) & whole

    def expand(self, X: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """`values`, by default `X`, with each `Choice` of `X` as one-hot columns."""
        values = X if values is None else values
        if not self.choices:
            return values
        inputs = self.column_inputs
        option = np.arange(len(inputs)) - np.searchsorted(inputs, inputs)
        return np.where(self.categorical[inputs], X[..., inputs] == option, values[..., inputs])

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(values, dtype=self.like.dtype, device=self.like.device)

    def for_user(self, x: np.ndarray) -> Any:
        """A point as the objective gets it: a new dict, tensor or array."""
        if self.gives_dicts:
            return self.by_name(x)
        return self.tensor(x) if self._gives_tensors else x.copy()

    def by_name(self, x: np.ndarray) -> dict[str, Any]:
        values = x.tolist()
        for i in np.flatnonzero(self.discrete).tolist():
            if i in self.choices:  # Added data may hold an option that is no longer offered.
                values[i] = self.choices[i].options[int(values[i])] if values[i] >= 0 else None
            elif values[i] % 1 == 0:
                values[i] = int(values[i])
        return dict(zip(self.names, values, strict=True))
