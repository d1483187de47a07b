"""What a BoTorch script gives a `TrustRegion`, checked and turned into a dataset."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_mambo._limits import check_size
from botorch_mambo.acquisition._dataset import Dataset, Output, rows_of_calls
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._outliers import ceiling_of, cleaned, in_units
from botorch_mambo.models._local import UnitMap

_FIRST_CALLS = 30  # These show the range of the values, against which a penalty stands out.


def _tensor(name: str, value: Any, like: Tensor) -> Tensor:
    if not torch.is_tensor(value):
        raise TypeError(f"`{name}` is a {type(value).__name__}; pass a tensor.")
    return value.detach().to(like.device, torch.double, copy=True)


@dataclass(frozen=True)
class Calls:
    """`X`, `Y` and `Yvar` have a row for each call, in the user's units and in float64."""

    bounds: Tensor
    X: Tensor
    Y: Tensor
    Yvar: Tensor

    @classmethod
    def none(cls, bounds: Any) -> "Calls":
        if not (torch.is_tensor(bounds) and bounds.is_floating_point()):
            raise TypeError("`bounds` must be a floating-point tensor of shape `2 x d`.")
        if bounds.ndim != 2 or len(bounds) != 2 or not bounds.shape[1]:
            raise ValueError(f"`bounds` has shape {tuple(bounds.shape)}; give it `2 x d`.")
        check_size("bounds", 1, bounds.shape[1], bounds)
        low, high = bounds
        if not ((high - low).isfinite().all() and (low <= high).all() and (low < high).any()):
            raise ValueError("`bounds` must be finite, with the lower ends in its first row.")
        empty = bounds.detach().double()[:0]
        return cls(bounds.detach().clone(), empty, empty[:, :1], empty[:, :1])

    def points(self, name: str, X: Any) -> Tensor:
        X, d = _tensor(name, X, self.bounds), self.bounds.shape[1]
        if X.ndim not in (1, 2) or X.shape[-1] != d:
            raise ValueError(f"`{name}` has shape {tuple(X.shape)}; give it {d} columns.")
        if not X.isfinite().all():
            raise ValueError(f"`{name}` must be finite.")
        return X.reshape(-1, d)

    def check_room(self, name: str, rows: int) -> None:
        """Refuse this many more rows if they would pass the package's limits."""
        check_size(name, len(self.X) + rows, self.bounds.shape[1], self.X)

    def extended(self, X: Any, Y: Any, Yvar: Any) -> "Calls":
        if torch.is_tensor(X):  # The check must come before the copy.
            self.check_room("X", X.numel() // self.bounds.shape[1])
        X, Y = self.points("X", X), _tensor("Y", Y, self.bounds)
        Yvar = torch.full_like(Y, torch.nan) if Yvar is None else _tensor("Yvar", Yvar, self.bounds)
        for name, column in (("Y", Y), ("Yvar", Yvar)):
            if column.shape != (len(X), 1):
                raise ValueError(
                    f"`{name}` has shape {tuple(column.shape)}; give it ({len(X)}, 1)."
                )
        if (Yvar < 0).any() or Yvar.isinf().any():
            raise ValueError("`Yvar` must be finite and zero or more.")
        X, Y, Yvar = map(torch.cat, ((self.X, X), (self.Y, Y), (self.Yvar, Yvar)))
        return replace(self, X=X, Y=Y, Yvar=Yvar)

    @cached_property
    def _widths(self) -> Tensor:
        low, high = self.bounds.double()
        return (high - low).where(low < high, torch.inf)

    @cached_property
    def to_unit(self) -> UnitMap:
        every = torch.ones_like(self._widths, dtype=torch.bool)
        return UnitMap(self.bounds[0].double(), self._widths, ~every, every)

    def from_unit(self, unit: Tensor) -> Tensor:
        low, high = self.bounds.double()
        return low.lerp(high, unit).to(self.bounds).clamp(*self.bounds)

    def domain(self, pending: Tensor) -> Domain:
        known, fixed = torch.cat([self.to_unit(self.X), pending]), self._widths.isinf()
        resolution = 4 * torch.finfo(self.bounds.dtype).eps * self.bounds.abs().amax(0)
        return Domain(
            torch.zeros_like(self._widths),
            [],
            fixed,
            lambda unit: self.to_unit(self.from_unit(unit.clamp(0, 1)).double()),
            lambda unit: torch.cdist(unit, known, p=1).all(1),
            resolution=resolution / self._widths,
        )

    @cached_property
    def dataset(self) -> Dataset:
        """The calls with their values negated, since the search minimises."""
        points = self.X.unique(dim=0, return_inverse=True)[1].cpu().numpy()
        first, rows = rows_of_calls(points)
        values, variances = (column[:, 0].cpu().numpy() for column in (-self.Y, self.Yvar))
        values, unit, _ = cleaned(rows, np.where(np.isfinite(values), values, np.nan))
        objective = Output.of(rows, values, in_units(variances**0.5, unit))
        X = self.X[torch.as_tensor(first, device=self.X.device)]
        inside = ((self.bounds[0] <= X) & (self.bounds[1] >= X)).all(1).cpu().numpy()
        return Dataset(
            self.to_unit(X),
            inside & (objective.counts > 0),
            np.bincount(rows, np.isnan(values)),
            [objective],
            np.empty((2, 0)),
            rows,
            np.full(len(rows), -1),
            unit,
            ceiling_of(values, np.arange(len(values)) < _FIRST_CALLS),
        )
