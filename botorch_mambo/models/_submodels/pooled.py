"""A submodel of bounded size that every row informs.

Its own rows serve as a basis, whose coefficients are fitted to all n rows in time linear in n
(the FITC solution). Its targets are then adjusted so that the ordinary exact GP
on its own rows has that mean, and its noise is reduced by the share of the data it holds.
"""

import torch
from torch import Tensor

from botorch_mambo.models._scaling import Data
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters, noise_floor
from botorch_mambo.models._submodels.submodel import (
    CHUNK_ELEMENTS,
    Submodel,
    noisy_root,
    whiten_rows,
)

_GRAM_PANEL = 256
# The embedding learns from about this many rows at most, so more do not shrink its error.
_MOST_CREDITED = 20_000


class PooledSubmodel(Submodel):
    def __init__(self, hyperparameters: Hyperparameters, data: Data, rows: Tensor) -> None:
        self.hyperparameters = hyperparameters
        self.points = self.embed(data[rows])
        self._all_noise = hyperparameters.noise_of(data)
        self._norms = self.points.Z.square().sum(-1)
        K = hyperparameters.prior_covariance(self.points, self.points)
        floor = noise_floor(hyperparameters.variance)
        self._basis_root = noisy_root(K, (10 * floor).expand(len(rows)))
        gram, moment = torch.zeros_like(K), K.new_zeros(len(rows))
        step = max(1, CHUNK_ELEMENTS // max(len(rows), data.U.shape[1]))
        for start in range(0, len(data), step):
            design, y, _ = self._design(data, slice(start, start + step))
            moment += y @ design
            for first in range(0, len(rows), _GRAM_PANEL):  # Only the lower triangle is needed.
                last = first + _GRAM_PANEL
                gram[first:last, :last] += design[:, first:last].T @ design[:, :last]
        gram = gram.tril() + gram.tril(-1).T
        self._gram_root = noisy_root(gram, torch.ones_like(moment))
        self._coefficients = torch.cholesky_solve(moment[:, None], self._gram_root)
        alpha = torch.linalg.solve_triangular(self._basis_root.T, self._coefficients, upper=True)
        share = min(1, len(rows) / min(len(data), _MOST_CREDITED))
        noise = (self._all_noise[rows] * share).clamp_min(floor)
        super().__init__(hyperparameters, data, rows, K @ alpha[:, 0] + noise * alpha[:, 0], noise)

    def _design(self, data: Data, rows: Tensor | slice) -> tuple[Tensor, Tensor, Tensor]:
        """The regression on a basis with a unit prior, divided by the third result, its noise."""
        points = self.embed(data[rows])
        design = whiten_rows(self._basis_root, self._cross(points))
        prior = self.hyperparameters.prior_variance(points)
        # What the basis cannot express at a row counts as noise there.
        missed = (prior - torch.linalg.vector_norm(design, dim=-1).square()).clamp_min(0)
        sd = (self._all_noise[rows] + missed).sqrt()
        return design.div_(sd[:, None]), data.y[rows] / sd, sd

    def leave_one_out(self, data: Data, rows: Tensor) -> tuple[Tensor, Tensor]:
        design, y, sd = self._design(data, rows)
        leverage = whiten_rows(self._gram_root, design).square().sum(-1)
        unexplained = (1 - leverage).clamp_min(100 * torch.finfo(sd.dtype).eps)
        _, variance = super().leave_one_out(data, rows)
        return sd * (y - design @ self._coefficients[:, 0]) / unexplained, variance
