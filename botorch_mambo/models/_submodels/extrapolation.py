"""Widening a pooled submodel's covariance away from the rows.

Among the rows its errors can be far below what its basis alone implies, and the calibration shrinks
the covariance to match. That gain ends where the rows do, so there the shrinking is undone.
"""

import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo.models._scaling import Data
from botorch_mambo.models._submodels.cells import Cells
from botorch_mambo.models._submodels.hyperparameters import Embedded
from botorch_mambo.models._submodels.kernels import squared_distances
from botorch_mambo.models._submodels.submodel import CHUNK_ELEMENTS

_TYPICAL_ROWS = 400
_INSIDE = 0.9  # This share of the rows sets what still counts as among them.
_SEARCHED_ROWS = 20_000


def _shuffled(like: Tensor, n: int) -> Tensor:
    return _random.permutation(_random.make_generator(0), like, n)


def typical_rows(data: Data, basis: Tensor) -> Tensor:
    """A fixed sample of the rows that stands for new points: one outside the `basis`."""
    rows = _shuffled(basis, len(data))
    return rows[~torch.isin(rows, basis)][:_TYPICAL_ROWS]


class Amplitude:
    """A factor on the deviation: one among the rows, and the root of `inflation` far from them.

    A point is far if its variance exceeds the `variances` of the `typical` rows. A coarse basis
    leaves those near the prior's, so given `cells`, the distance to the nearest row counts too.
    """

    def __init__(
        self,
        inflation: float,
        variances: Tensor,
        cells: Cells | None,
        group: Tensor,
        typical: Tensor,
    ) -> None:
        self._inflation, self._variance = inflation, variances.quantile(_INSIDE)
        self._axes = None if cells is None else cells.axes
        if cells is not None:
            searched = _shuffled(group, len(group))[:_SEARCHED_ROWS]
            self._positions = cells.positions[searched]
            apart = squared_distances(cells.positions[typical], self._positions)
            apart.masked_fill_(group[typical, None] == group[searched], torch.inf)
            least = torch.finfo(apart.dtype).eps * self._positions.var(0).sum() + 1e-30
            self._distance = apart.amin(1).quantile(_INSIDE).clamp_min(least)

    def _squared_distance(self, positions: Tensor) -> Tensor:
        """To the nearest row."""
        flat = positions.detach().reshape(-1, positions.shape[-1])
        parts = flat.split(max(1, CHUNK_ELEMENTS // len(self._positions)))
        nearest = torch.cat([squared_distances(part, self._positions).argmin(1) for part in parts])
        return (positions - self._positions[nearest].view_as(positions)).square().sum(-1)

    def __call__(self, points: Embedded, variance: Tensor) -> Tensor:
        inside = self._variance / variance.maximum(self._variance)
        if self._axes is not None:
            distance = self._squared_distance(points.Z @ self._axes)
            inside = inside * self._distance / distance.maximum(self._distance)
        # The outer square starts the rise without a kink.
        return (1 + (self._inflation - 1) * (1 - inside.square()).square()).sqrt()
