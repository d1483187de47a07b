"""Disjoint subsets of rows that are neighbours in a submodel's embedding."""

import torch
from torch import Tensor

from botorch_mambo.models._scaling import Data
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters

_MOST_AXES = 16
_CHUNK_ROWS = 1000


class Cells:
    """The `rows` of `data`, halved again and again until no part has more than `size`.

    Attributes:
        axes: The embedding's main directions, along which nearness is judged.
        positions: Of every row of `data`, along the axes.
        parts: The rows of each cell. Their numbers differ by one at most.
    """

    def __init__(
        self, hyperparameters: Hyperparameters, data: Data, rows: Tensor, size: int
    ) -> None:
        self.axes = _main_axes(hyperparameters.embed(data[rows[:: 1 + len(rows) // 1000]]).Z)
        chunks = (data[first : first + _CHUNK_ROWS] for first in range(0, len(data), _CHUNK_ROWS))
        self.positions = torch.cat([hyperparameters.embed(each).Z @ self.axes for each in chunks])
        self.parts = [rows]
        while len(self.parts[0]) > size:
            self.parts = [half for part in self.parts for half in self._halves(part)]

    def _halves(self, rows: Tensor) -> list[Tensor]:
        positions = self.positions[rows]
        widest = positions.var(0, correction=0).argmax()
        return list(rows[positions[:, widest].argsort(stable=True)].tensor_split(2))

    def spread_over(self, count: int) -> list[int]:
        """The numbers of up to `count` cells, from all over the embedding."""
        total = len(self.parts)
        count = min(count, total)
        # A plain stride would take the same corner of every larger cell.
        stride = total // count
        return [i * total // count + i % stride for i in range(count)]


def _main_axes(Z: Tensor) -> Tensor:
    if Z.shape[1] <= _MOST_AXES:
        return torch.eye(Z.shape[1], dtype=Z.dtype, device=Z.device)
    Z = Z - Z.mean(0)
    axes = Z[:: max(1, len(Z) // _MOST_AXES)][:_MOST_AXES].T
    for _ in range(4):  # A full decomposition would cost more than all the rest.
        axes = torch.linalg.qr(Z.T @ (Z @ axes)).Q
    return axes
