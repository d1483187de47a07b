"""The inputs: their names, kinds and ranges, and the forms in which a point is handed out."""

import copy
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_mambo._arguments import read_device, suggestion
from botorch_mambo._limits import check_size
from botorch_mambo._space.choice import Choice, fingerprint_of, label_of, labels_of, option_of
from botorch_mambo._space.grid import Grid


class Ranges(NamedTuple):
    """A `Choice` of k options ranges over their positions, 0 to k - 1."""

    ends: np.ndarray  # 2 x d
    names: tuple[str, ...] | None = None
    choices: Mapping[int, Choice] = {}
    gives_dicts: bool = False

    def position(self, argument: str, entry: Any) -> int:
        """The position of an input that `argument` gave by name or by position."""
        dim = self.ends.shape[1]
        names = self.names or tuple(f"x{i}" for i in range(dim * isinstance(entry, str)))
        if isinstance(entry, str) and entry in names:
            return names.index(entry)
        if isinstance(entry, Integral) and not isinstance(entry, bool) and 0 <= int(entry) < dim:
            return int(entry)
        named = ", or their names in `bounds`" if self.names else ""
        raise ValueError(
            f"`{argument}` has {entry!r}; use input positions, from 0 to {dim - 1}{named}."
            + suggestion(entry, self.names or ())
        )


class Box:
    """A point is a float64 array in the user's units, with a `Choice` as its option's position.

    Args:
        like: A tensor like those that the objective gets, if it gets tensors.
        integer, log_scale: Positions.
        step: For each input; 0 where it has none.
        device: To compute on; by default that of `like`, or the CPU.

    Attributes:
        names: Of the inputs; `x0`, `x1`, ... if the user gave none.
        free: Which inputs are not fixed.
        categorical: Which inputs are a `Choice` without an order.
        ordered: Which inputs are free and not categorical.
        spacing: The distance between an input's values; 0 if it is continuous.
        discrete: Which inputs have a spacing.
        gridded: Which of those are not categorical.
        like: A tensor with the dtype and device to compute in.
        column_inputs: The input that each column of `expand` belongs to.
    """

    def __init__(
        self,
        ranges: Ranges,
        like: Tensor | None = None,
        integer: Sequence[int] = (),
        log_scale: Sequence[int] = (),
        step: np.ndarray | None = None,
        device: Any = None,
    ) -> None:
        self.ranges, (self.low, self.high) = ranges, ranges.ends.copy()
        self.dim, self.choices = len(self.low), dict(ranges.choices)
        self.is_named, self.gives_dicts = ranges.names is not None, ranges.gives_dicts
        self._points_device = None if like is None else like.device
        single = like is not None and like.dtype == torch.float32
        self.precision = np.float32 if single else np.float64
        self.like = torch.zeros(
            (),
            dtype=torch.float32 if single else torch.double,
            device=read_device(self._points_device if device is None else device),
        )
        check_size("bounds", 1, self.dim, self.like)
        self.names = ranges.names or tuple(f"x{i}" for i in range(self.dim))
        self.is_choice = self._mask(list(self.choices))
        self.categorical = self._mask([i for i, each in self.choices.items() if not each.ordered])
        self.integer, self.log_scale = self._mask(integer), self._mask(log_scale)
        self.step = np.zeros(self.dim) if step is None else step
        self._check_ranges()
        self._lay_grid()
        self.free = self.low < self.high
        if not self.free.any():
            raise ValueError("`bounds` fixes every input; give at least one a range.")
        self.ordered = self.free & ~self.categorical
        # Half a step more at each end gives every value a cell of its own.
        start = self.low - self.spacing / 2
        self._start = self._straighten(np.where(self.log_scale, start.clip(self.low / 2), start))
        self.width = self._straighten(self.high + self.spacing / 2) - self._start
        counts = np.where(self.categorical, self.high + 1, 1).astype(int)
        self.column_inputs = np.repeat(np.arange(self.dim), counts)

    def _lay_grid(self) -> None:
        self._stepped = stepped = self.step > 0
        self.spacing = np.where(stepped, self.step, self.integer | self.is_choice)
        self.discrete = self.spacing > 0
        self.gridded = self.discrete & ~self.categorical
        self._grid = Grid(self.low[stepped], self.high[stepped], self.step[stepped], self.precision)
        last = self.representable(self._grid.at(self._grid.last))
        self.high[stepped] = last.clip(self.low[stepped], self.high[stepped])

    @classmethod
    def described(cls, settings: Mapping[str, Any]) -> "Box":
        """The box of a `description` and a `presentation`. Tensors are on the CPU."""
        names, form = settings["names"], settings["points_as"]
        choices = {
            names.index(name): Choice(map(option_of, labels), ordered=name in settings["ordered"])
            for name, labels in settings["choices"].items()
        }
        ranges = Ranges(
            np.array(settings["bounds"]), names and tuple(names), choices, form == "dict"
        )
        dtype = {"float32": torch.float32, "float64": torch.double}.get(form)
        like = None if dtype is None else torch.zeros((), dtype=dtype, device="cpu")
        step = settings["step"] and np.array(settings["step"])
        return cls(ranges, like, settings["integer"], settings["log_scale"], step)

    def description(self) -> dict[str, Any]:
        """What a resumed run must agree with."""
        return {
            "names": list(self.names) if self.is_named else None,
            "choices": {self.names[i]: labels_of(each) for i, each in self.choices.items()},
            "ordered": [self.names[i] for i, each in self.choices.items() if each.ordered],
            "bounds": self.ranges.ends.tolist(),
            "integer": np.flatnonzero(self.integer).tolist(),
            "log_scale": np.flatnonzero(self.log_scale).tolist(),
            "step": self.step.tolist() if self.step.any() else None,
        }

    def fingerprints(self) -> dict[str, list[int]]:
        """Of the options of each `Choice` that has some which print alike."""
        return {
            self.names[i]: list(map(fingerprint_of, each.options))
            for i, each in self.choices.items()
            if labels_of(each) != label_of(each.options)
        }

    def presentation(self) -> str:
        if self._points_device is not None:
            return np.dtype(self.precision).name
        return "dict" if self.gives_dicts else "array"

    def _mask(self, positions: Sequence[int]) -> np.ndarray:
        return np.isin(np.arange(self.dim), positions)

    def _check_ranges(self) -> None:
        low, high, step = self.low, self.high, self.step
        with np.errstate(invalid="ignore", over="ignore"):
            finest = 4 * np.finfo(self.precision).eps * np.maximum(np.abs(low), np.abs(high))
            faults = {
                "make it finite": ~np.isfinite(high - low),
                "put the low end first": low > high,
                "`log_scale` needs it above zero": self.log_scale & (low <= 0),
                "`integer` needs whole numbers": self.integer & ((low % 1 != 0) | (high % 1 != 0)),
                "`integer` needs a whole `step`": self.integer & (step % 1 != 0),
                "its `step` must fit in that": (low < high) & (step > high - low + finest),
                "its `step` is lost in rounding; leave it out": (step > 0) & (step < finest),
            }
        for fix, wrong in faults.items():
            if wrong.any():
                i = wrong.argmax()
                name = repr(self.names[i]) if self.is_named else i
                raise ValueError(
                    f"`bounds` of input {name} is (low, high) = ({low[i]}, {high[i]}); {fix}."
                )

    def pinned(self, pins: np.ndarray) -> "Box":
        """A copy with the same `shares`, and inputs fixed at those `pins` that are not NaN."""
        box, loose = copy.copy(self), np.isnan(pins)
        box.low, box.high = np.where(loose, self.low, pins), np.where(loose, self.high, pins)
        box.free, box.ordered = self.free & loose, self.ordered & loose
        return box

    def _straighten(self, X: np.ndarray) -> np.ndarray:
        return np.log(X, out=X.copy(), where=self.log_scale) if self.log_scale.any() else X

    def shares(self, X: np.ndarray) -> np.ndarray:
        """How far along its range each input lies, from 0 to 1 on its own scale."""
        X = self._straighten(self._placed(X))
        return (X - self._start) / np.where(self.free, self.width, np.inf)

    def is_unplaced(self, X: np.ndarray) -> np.ndarray:
        """Where added data has a value with no place along its input.

        That is an option that an ordered `Choice` lacks, or zero or less on a log scale.
        """
        return (self.is_choice & self.gridded & (X < 0)) | (self.log_scale & (X <= 0))

    def _placed(self, X: np.ndarray) -> np.ndarray:
        """Such an option goes in the middle, and such a number just below the lower bound."""
        if not (self.log_scale | (self.is_choice & self.gridded)).any():
            return X
        return np.where(self.is_unplaced(X), np.where(self.log_scale, self.low, self.high) / 2, X)

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The points at these `shares`, not yet rounded."""
        X = self._start + self.width * shares.clip(0, 1)
        return np.exp(X, out=X, where=self.log_scale).clip(self.low, self.high)

    def scale_at(self, X: np.ndarray) -> np.ndarray:
        """The change of each ordered input for a change of its share; one row if all agree."""
        stretch = np.where(self.log_scale, X, 1) if self.log_scale.any() else np.ones((1, 1))
        return stretch * self.width * self.ordered

    def on_grid(self, X: np.ndarray) -> np.ndarray:
        """Each discrete input at its nearest value, were its values to go on beyond the bounds."""
        nearest = np.where(self.discrete, np.rint(X), X)
        if self._stepped.any():
            nearest[..., self._stepped] = self._grid.nearest(X[..., self._stepped])
        return nearest

    def rounded(self, X: np.ndarray) -> np.ndarray:
        """The nearest points that the objective can receive."""
        return self.representable(self.on_grid(X).clip(self.low, self.high))

    def representable(self, X: np.ndarray) -> np.ndarray:
        """Round to the objective's precision. Adding zero makes -0.0 the same as 0.0."""
        return X.astype(self.precision).astype(np.float64) + 0.0

    def contains(self, X: np.ndarray) -> np.ndarray:
        inside = ((self.low <= X) & (self.high >= X)).all(-1)
        if self.discrete.any():
            inside &= (self.rounded(X) == X)[..., self.discrete].all(-1)
        return inside

    def expand(self, X: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """`values`, by default `X`, with each categorical input of `X` as one-hot columns."""
        values = self._placed(X) if values is None else values
        if not self.categorical.any():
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
        if self._points_device is None:
            return x.copy()
        return torch.tensor(x, dtype=self.like.dtype, device=self._points_device)

    def by_name(self, x: np.ndarray) -> dict[str, Any]:
        values = x.tolist()
        for i in np.flatnonzero(self.integer | self.is_choice).tolist():
            if i in self.choices:  # Added data may hold an option that is no longer offered.
                values[i] = self.choices[i].options[int(values[i])] if values[i] >= 0 else None
            elif values[i] % 1 == 0:
                values[i] = int(values[i])
        return dict(zip(self.names, values, strict=True))
