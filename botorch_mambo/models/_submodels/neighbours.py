"""Exact GPs on subsets of neighbours, for detail finer than a pooled basis can hold.

Each cell has one, on its own rows and those around it. A point takes a blend of the nearest few,
whose shares fall smoothly to zero, so the time is linear in the rows and the mean has a gradient.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._threads import side_by_side
from botorch_mambo.models._scaling import Data
from botorch_mambo.models._submodels.cells import Cells
from botorch_mambo.models._submodels.hyperparameters import Embedded, Hyperparameters
from botorch_mambo.models._submodels.kernels import squared_distances
from botorch_mambo.models._submodels.submodel import CHUNK_ELEMENTS, noisy_root

_MOST_ROWS = 800
_OVERLAP = 3  # a subset's rows over its cell's
_BLENDED = 4
_SEARCHED_CELLS = 64


class _Subset(NamedTuple):
    """Its rows in order, their coefficients, and their leave-one-out residuals."""

    rows: Tensor
    alpha: Tensor
    residuals: Tensor


class Neighbours:
    """Subsets are solved on first use, each of at most `most` rows."""

    def __init__(
        self, hyperparameters: Hyperparameters, data: Data, noise: Tensor, most: int
    ) -> None:
        self._hyperparameters, self._data, self._noise = hyperparameters, data, noise
        self._size = min(most, _MOST_ROWS)
        rows = torch.arange(len(data), device=data.y.device)
        self.cells = cells = Cells(hyperparameters, data, rows, max(2, self._size // _OVERLAP))
        self._centres = torch.stack([cells.positions[part].mean(0) for part in cells.parts])
        self._solved: dict[int, _Subset] = {}

    def _subsets(self, cells: list[int]) -> list[_Subset]:
        new = [cell for cell in cells if cell not in self._solved]
        with outside_inference_mode():
            self._solved.update(zip(new, side_by_side(self._solve, new), strict=True))
        return [self._solved[cell] for cell in cells]

    def _rows_around(self, cell: int) -> Tensor:
        cells, centre = self.cells, self._centres[cell]
        near = (self._centres - centre).square().sum(1).argsort(stable=True)[:_SEARCHED_CELLS]
        rows = torch.cat([cells.parts[i] for i in near.tolist()])
        distances = (cells.positions[rows] - centre).square().sum(1)
        return rows[distances.argsort(stable=True)[: self._size]].sort().values

    def _solve(self, cell: int) -> _Subset:
        rows = self._rows_around(cell)
        own = self._data[rows]
        points = self._hyperparameters.embed(own)
        root = noisy_root(self._hyperparameters.prior_covariance(points, points), self._noise[rows])
        alpha = torch.cholesky_solve(own.y[:, None], root)[:, 0]
        return _Subset(rows, alpha, alpha / torch.cholesky_inverse(root).diagonal())

    def _mean_of(self, subset: _Subset, points: Embedded) -> Tensor:
        own = self._hyperparameters.embed(self._data[subset.rows])
        return self._hyperparameters.prior_covariance(points, own) @ subset.alpha

    def _blend(self, positions: Tensor) -> Iterator[tuple[_Subset, Tensor, Tensor]]:
        """Each subset that has a share in any of the points, with those points and its shares."""
        count = min(_BLENDED + 1, len(self._centres))
        parts = positions.split(max(1, CHUNK_ELEMENTS // len(self._centres)))
        nearest = [squared_distances(p, self._centres).topk(count, largest=False) for p in parts]
        distances, cells = (torch.cat(column) for column in zip(*nearest, strict=True))
        shares = (distances[:, -1:] - distances[:, :-1]).square() + 1e-18
        shares, cells = shares / shares.sum(1, keepdim=True), cells[:, :-1]
        needed = cells.unique().tolist()
        for cell, subset in zip(needed, self._subsets(needed), strict=True):
            places, ranks = (cells == cell).nonzero(as_tuple=True)
            yield subset, places, shares[places, ranks]

    def mean(self, points: Embedded) -> Tensor:
        Z, basis, S = (torch.atleast_2d(each).flatten(0, -2) for each in points)
        total = Z.new_zeros(len(Z))
        for subset, places, shares in self._blend(Z @ self.cells.axes):
            own = self._mean_of(subset, Embedded(Z[places], basis[places], S[places]))
            total = total.index_add(0, places, shares * own)
        return total.view(points.Z.shape[:-1])

    def residuals(self, rows: Tensor) -> Tensor:
        """The residual at each of `rows`, as if that row were unseen."""
        total = torch.zeros_like(self._data.y[rows])
        for subset, places, shares in self._blend(self.cells.positions[rows]):
            total[places] += shares * self._residuals_of(subset, rows[places])
        return total

    def _residuals_of(self, subset: _Subset, rows: Tensor) -> Tensor:
        at = torch.searchsorted(subset.rows, rows).clamp_max(len(subset.rows) - 1)
        residuals, outside = subset.residuals[at], subset.rows[at] != rows
        if outside.any():
            others = self._data[rows[outside]]
            residuals[outside] = others.y - self._mean_of(
                subset, self._hyperparameters.embed(others)
            )
        return residuals

    def trial(self, count: int) -> tuple[Tensor, Tensor]:
        """The rows of `count` cells, and their residuals under each cell's own subset alone."""
        cells = self.cells.spread_over(count)
        parts = [self.cells.parts[i] for i in cells]
        return torch.cat(parts), torch.cat([*map(self._residuals_of, self._subsets(cells), parts)])
