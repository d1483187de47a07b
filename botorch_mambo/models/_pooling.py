"""A submodel of bounded size that every row informs.

Its own rows serve as a basis, whose coefficients are fitted to all n rows in time linear in n
(the subset-of-regressors solution). Its targets are then adjusted so that the ordinary exact GP
on its own rows has that mean, and its noise is reduced by the share of the data it holds.
"""

import torch
from torch import Tensor

from botorch_mambo.models._data import Data
from botorch_mambo.models._member import Member, noise_floor
from botorch_mambo.models._predictor import (
    CHUNK_ELEMENTS,
    Embedded,
    Predictor,
    noisy_root,
    prior_covariance,
    whiten_rows,
)

_GRAM_PANEL = 256


class PooledPredictor(Predictor):
    def __init__(self, member: Member, data: Data, rows: Tensor) -> None:
        self.member = member
        self.points = self.embed(data.U[rows], data.basis[rows])
        self._norms = self.points.Z.square().sum(-1)
        K = prior_covariance(member, self.points, self.points)
        floor = noise_floor(member.variance)
        self._basis_root = noisy_root(K, (10 * floor).expand(len(rows)))
        gram, moment = torch.zeros_like(K), K.new_zeros(len(rows))
        step = max(1, CHUNK_ELEMENTS // max(len(rows), data.U.shape[1]))
        for start in range(0, len(data), step):
            design, y = self._design(data[start : start + step])
            moment += y @ design
            for first in range(0, len(rows), _GRAM_PANEL):  # Only the lower triangle is needed.
                last = first + _GRAM_PANEL
                gram[first:last, :last] += design[:, first:last].T @ design[:, :last]
        gram = gram.tril() + gram.tril(-1).T
        self._gram_root = noisy_root(gram, torch.ones_like(moment))
        self._coefficients = torch.cholesky_solve(moment[:, None], self._gram_root)
        alpha = torch.linalg.solve_triangular(self._basis_root.T, self._coefficients, upper=True)
        noise = (member.noise(data.noise[rows]) * (len(rows) / len(data))).clamp_min(floor)
        super().__init__(member, data, rows, K @ alpha[:, 0] + noise * alpha[:, 0], noise)

    def _design(self, data: Data) -> tuple[Tensor, Tensor]:
        """The regression on a basis with a unit prior, scaled to unit noise."""
        weight = self.member.noise(data.noise).rsqrt()
        cross = self._cross(Embedded(self.member.projection(data.U), data.basis))
        return whiten_rows(self._basis_root, cross).mul_(weight[:, None]), data.y * weight

    def leave_one_out(self, data: Data, rows: Tensor) -> tuple[Tensor, Tensor]:
        design, y = self._design(data[rows])
        leverage = whiten_rows(self._gram_root, design).square().sum(-1).clamp_max(0.999)
        residual = (y - design @ self._coefficients[:, 0]) / (1 - leverage)
        _, variance = super().leave_one_out(data, rows)
        return residual * self.member.noise(data.noise[rows]).sqrt(), variance
