"""A submodel of bounded size that every row informs.

Its own rows serve as a basis, whose coefficients are fitted to all n rows in time linear in n
(the FITC solution). Its targets are then adjusted so that the ordinary exact GP
on its own rows has that mean, and its noise is reduced by the share of the data it holds.
Where subsets of neighbours predict better, they take a share of the mean, as that GP's prior mean.
Away from the rows, `extrapolation` widens its covariance.
"""

from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from botorch_mambo._threads import side_by_side
from botorch_mambo.models._scaling import Data
from botorch_mambo.models._submodels.extrapolation import Amplitude, typical_rows
from botorch_mambo.models._submodels.hyperparameters import Embedded, Hyperparameters, noise_floor
from botorch_mambo.models._submodels.neighbours import Neighbours
from botorch_mambo.models._submodels.submodel import (
    CHUNK_ELEMENTS,
    Submodel,
    noisy_root,
    whiten_rows,
)

_GRAM_PANEL = 256
_SUMS = 8  # Threads fill these partial sums; a fixed number keeps the rounding the same.
# The embedding learns from about this many rows at most, so more do not shrink its error.
_MOST_CREDITED = 20_000
_TRIED_CELLS = 12
_LEAST_LOCAL_SHARE = 0.15
_CLEAR = 3  # standard errors


class PooledSubmodel(Submodel):
    def __init__(self, hyperparameters: Hyperparameters, data: Data, rows: Tensor) -> None:
        self.hyperparameters, self.rows, self._data = hyperparameters, rows, data
        self.points = self.embed(data[rows])
        self._all_noise = hyperparameters.noise_of(data)
        self._residuals = torch.full_like(data.y, torch.nan)
        self._norms = self.points.Z.square().sum(-1)
        K = hyperparameters.prior_covariance(self.points, self.points)
        floor = noise_floor(hyperparameters.variance)
        self._basis_root = noisy_root(K, (10 * floor).expand(len(rows)))
        self._step = max(1, CHUNK_ELEMENTS // max(len(rows), data.U.shape[1]))
        starts = range(0, len(data), self._step)
        shares = [starts[i::_SUMS] for i in range(min(_SUMS, len(starts)))]
        grams, moments = zip(*side_by_side(self._sums, shares), strict=True)
        gram, moment = sum(grams[1:], grams[0]), sum(moments[1:], moments[0])
        gram = gram.tril() + gram.tril(-1).T
        self._gram_root = noisy_root(gram, torch.ones_like(moment))
        self._coefficients = torch.cholesky_solve(moment[:, None], self._gram_root)
        share = min(1, len(rows) / min(len(data), _MOST_CREDITED))
        noise = (self._all_noise[rows] * share).clamp_min(floor)
        self.noise = noise.clamp_min(hyperparameters.least_noise)
        self._root = self._mean_root = noisy_root(K, self.noise)
        self._take_share(hyperparameters.local_share)
        self.inflate(hyperparameters.inflation)

    def _sums(self, starts: range) -> tuple[Tensor, Tensor]:
        """The lower triangle of the Gram matrix, and the moments, of the chunks from `starts`."""
        size = len(self.rows)
        gram, moment = self._norms.new_zeros(size, size), self._norms.new_zeros(size)
        for start in starts:
            design, y, _ = self._design(self._data, slice(start, start + self._step))
            moment += y @ design
            for first in range(0, size, _GRAM_PANEL):
                last = first + _GRAM_PANEL
                gram[first:last, :last] += design[:, first:last].T @ design[:, :last]
        return gram, moment

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self.hyperparameters, self._data, self._all_noise, len(self.rows))

    def _take_share(self, local_share: float) -> None:
        self.hyperparameters = replace(self.hyperparameters, local_share=local_share)
        alpha = torch.linalg.solve_triangular(self._basis_root.T, self._coefficients, upper=True)
        self._alpha = (1 - local_share) * alpha[:, 0]
        self.y = self._root @ (self._root.T @ self._alpha)
        if local_share:
            self.prior_mean = partial(_share_of_mean, local_share, self._neighbours)

    def inflate(self, inflation: float) -> None:
        """Let the covariance rise to this multiple far from the rows."""
        self.hyperparameters, self.amplitude = (
            replace(self.hyperparameters, inflation=inflation),
            None,
        )
        if inflation > 1:
            rows = typical_rows(self._data, self.rows)
            variances = self.variance(self.whiten(self.embed(self._data[rows])))
            cells = self._neighbours.cells if self.hyperparameters.local_share else None
            self.amplitude = Amplitude(inflation, variances, cells, self._data.group, rows)

    def learn_local_share(self, held: Tensor) -> None:
        """Give the subsets of neighbours the share that best predicts the `held` rows."""
        share = self._best_share(*self._neighbours.trial(_TRIED_CELLS))
        if share and len(held):  # Only now are all the subsets worth solving.
            share = self._best_share(held, self._neighbours.residuals(held))
        self._take_share(share)

    def _best_share(self, rows: Tensor, local_residuals: Tensor) -> float:
        """By least squares, but none unless it clearly gains, since it slows predictions."""
        sd = self._all_noise[rows].sqrt()
        residuals, gains = (
            self._basis_residuals(rows) / sd,
            (self._basis_residuals(rows) - local_residuals) / sd,
        )
        share = float(gains @ residuals / (gains @ gains))
        is_clear = (share * gains).square().sum() > _CLEAR**2 * residuals.square().mean()
        return min(share, 1.0) if is_clear and share >= _LEAST_LOCAL_SHARE else 0.0

    def _design(self, data: Data, rows: Tensor | slice) -> tuple[Tensor, Tensor, Tensor]:
        """The regression on a basis with a unit prior, divided by the third result, its noise."""
        points = self.embed(data[rows])
        design = whiten_rows(self._basis_root, self._cross(points))
        prior = self.hyperparameters.prior_variance(points)
        # What the basis cannot express at a row counts as noise there.
        unexplained = (prior - torch.linalg.vector_norm(design, dim=-1).square()).clamp_min(0)
        sd = (self._all_noise[rows] + unexplained).sqrt()
        return design.div_(sd[:, None]), data.y[rows] / sd, sd

    def _basis_residuals(self, rows: Tensor) -> Tensor:
        """The basis's residual at each of `rows`, as if that row were unseen."""

        def fill(chunk: Tensor) -> None:
            design, y, sd = self._design(self._data, chunk)
            leverage = whiten_rows(self._gram_root, design).square().sum(-1)
            unexplained = (1 - leverage).clamp_min(100 * torch.finfo(sd.dtype).eps)
            self._residuals[chunk] = sd * (y - design @ self._coefficients[:, 0]) / unexplained

        side_by_side(fill, rows[self._residuals[rows].isnan()].split(self._step))
        return self._residuals[rows]

    def leave_one_out(self, data: Data, rows: Tensor) -> tuple[Tensor, Tensor]:
        residuals = self._basis_residuals(rows)
        if share := self.hyperparameters.local_share:
            residuals = residuals.lerp(self._neighbours.residuals(rows), share)
        return residuals, super().leave_one_out(data, rows)[1]


def _share_of_mean(share: float, neighbours: Neighbours, points: Embedded) -> Tensor:
    return share * neighbours.mean(points)
