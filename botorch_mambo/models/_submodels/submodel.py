"""A submodel's posterior, in plain tensors. The tests hold it equal to its `ExactGP`."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from botorch_mambo.models._scaling import Data, Points
from botorch_mambo.models._submodels.hyperparameters import Embedded, Hyperparameters, noise_floor

CHUNK_ELEMENTS = 2**20  # Larger blocks are mapped afresh by the allocator each time.


class Whitened(NamedTuple):
    """Points with their posterior mean, and factors whose products the data remove.

    `amplitude`, if any, multiplies the process's deviation from its mean at each point.
    """

    points: Embedded
    mean: Tensor
    factors: tuple[Tensor, ...]
    amplitude: Tensor | None = None

    def at(self, rows: slice) -> "Whitened":
        points = Embedded(*(each[rows] for each in self.points))
        factors = tuple(each[rows] for each in self.factors)
        amplitude = None if self.amplitude is None else self.amplitude[rows]
        return Whitened(points, self.mean[rows], factors, amplitude)

    def amplified(self, deviation: Tensor, power: int = 1) -> Tensor:
        return deviation if self.amplitude is None else deviation * self.amplitude**power


class Added(NamedTuple):
    """Rows added after the factorisation. Any of these may have batch dimensions."""

    points: Embedded
    y: Tensor
    noise: Tensor


def join_rows(tensors: Sequence[Tensor], dim: int) -> Tensor:
    """Concatenate along the negative `dim`, broadcasting the dimensions before it."""
    batch = torch.broadcast_shapes(*(tensor.shape[:dim] for tensor in tensors))
    return torch.cat([tensor.expand(*batch, *tensor.shape[dim:]) for tensor in tensors], dim)


def noisy_root(K: Tensor, noise: Tensor) -> Tensor:
    """The Cholesky factor of `K + diag(noise)`; warns if that needs jitter."""
    K = K + torch.diag_embed(noise)
    root, failed = torch.linalg.cholesky_ex(K)
    if not failed.any():
        return root
    jitter = torch.finfo(K.dtype).eps * float(K.detach().amax())
    return psd_safe_cholesky(K, jitter=10 * jitter, max_tries=12)


def whiten_rows(root: Tensor, rows: Tensor) -> Tensor:
    """`rows @ inverse(root).T`, without copying an unbatched `root` for each batch."""
    if root.ndim > 2:
        return torch.linalg.solve_triangular(root, rows.mT, upper=False).mT
    flat = torch.linalg.solve_triangular(root, rows.flatten(0, -2).T, upper=False)
    return flat.T.reshape(rows.shape)


class Submodel:
    """The exact GP posterior given the `rows` of `data`. `y` is what exceeds the prior mean."""

    prior_mean: Callable[[Embedded], Tensor] | None = None
    amplitude: Callable[[Embedded, Tensor], Tensor] | None = None  # From a point's variance too.
    added: Added | None = None
    _added_factors: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(self, hyperparameters: Hyperparameters, data: Data, rows: Tensor) -> None:
        self.hyperparameters, self.rows = hyperparameters, rows
        own = data[rows]
        self.y, self.noise = own.y, hyperparameters.noise_of(own)
        self.points = self.embed(own)
        self._norms = self.points.Z.square().sum(-1)
        K = hyperparameters.prior_covariance(self.points, self.points)
        self._root = self._mean_root = noisy_root(K, self.noise)
        self._alpha = torch.cholesky_solve(self.y[:, None], self._root)[:, 0]
        if hyperparameters.least_noise:
            # With these targets, the GP of the larger noise has the same mean.
            noise = self.noise.clamp_min(hyperparameters.least_noise)
            self.y, self.noise = self.y + (noise - self.noise) * self._alpha, noise
            self._root = noisy_root(K, noise)

    def __len__(self) -> int:
        return len(self.rows) + (0 if self.added is None else self.added.y.shape[-1])

    def embed(self, points: Points | Data) -> Embedded:
        return self.hyperparameters.embed(points)

    def _cross(self, points: Embedded) -> Tensor:
        return self.hyperparameters.prior_covariance(points, self.points, self._norms)

    def _mean_before_added(self, points: Embedded, cross: Tensor) -> Tensor:
        mean = cross @ self._alpha
        return mean if self.prior_mean is None else mean + self.prior_mean(points)

    def mean(self, points: Embedded) -> Tensor:
        if self.added is None:
            return self._mean_before_added(points, self._cross(points))
        return self.whiten(points).mean

    def whiten(self, points: Embedded) -> Whitened:
        cross = self._cross(points)
        mean, factor = self._mean_before_added(points, cross), whiten_rows(self._root, cross)
        at = Whitened(points, mean, (factor,))
        if self.amplitude is not None:
            at = at._replace(amplitude=self.amplitude(points, self.variance(at)))
        if self.added is None or self._added_factors is None:
            return at
        added_factor, root, standardised = self._added_factors
        remaining = self.hyperparameters.prior_covariance(points, self.added.points)
        second = whiten_rows(root, remaining - factor @ added_factor.mT)
        mean = mean + at.amplified((second * standardised).sum(-1))
        return at._replace(mean=mean, factors=(factor, second))

    def prior_at(self, points: Embedded) -> tuple[Tensor, Tensor]:
        """The prior mean and amplitude of the exact GP that has this posterior."""
        cross = self._cross(points)
        mean = self._mean_before_added(points, cross)
        amplitude = None if self.amplitude is None else self.whiten(points).amplitude
        amplitude = torch.ones_like(mean) if amplitude is None else amplitude
        return mean - amplitude * (cross @ self._alpha), amplitude

    def variance(self, at: Whitened) -> Tensor:
        variance = self.hyperparameters.prior_variance(at.points)
        for factor in at.factors:
            variance = variance - factor.square().sum(-1)
        least = torch.finfo(variance.dtype).eps * self.hyperparameters.variance
        return at.amplified(variance.clamp_min(least), 2)

    def covariance(self, a: Whitened, b: Whitened, norms: Tensor | None = None) -> Tensor:
        """`norms` may hold the squared norms of `b`'s embedded points."""
        covariance = self.hyperparameters.prior_covariance(a.points, b.points, norms)
        for left, right in zip(a.factors, b.factors, strict=True):
            covariance = covariance - left @ right.mT
        if a.amplitude is None or b.amplitude is None:
            return covariance
        return covariance * a.amplitude.unsqueeze(-1) * b.amplitude.unsqueeze(-2)

    def conditioned(self, points: Embedded, y: Tensor, noise: Tensor) -> "Submodel":
        """Add `batch_shape x k` observations by a block update of the factorisation."""
        noise = noise.clamp_min(noise_floor(self.hyperparameters.variance))
        if (old := self.added) is not None:
            pairs = zip(old.points, points, strict=True)
            points = Embedded(*(join_rows(pair, -2) for pair in pairs))
            y, noise = join_rows([old.y, y], -1), join_rows([old.noise, noise], -1)
        new = copy.copy(self)
        new.added = None
        before = new.whiten(points)
        plain = before._replace(amplitude=None)
        root = noisy_root(new.covariance(plain, plain), noise)
        standardised = whiten_rows(root, before.amplified(y - before.mean, -1).unsqueeze(-2))
        new.added, new._added_factors = (
            Added(points, y, noise),
            (before.factors[0], root, standardised),
        )
        return new

    def with_added_rows(self) -> tuple[Embedded, Tensor, Tensor]:
        """The embedded rows, the Cholesky factor and the coefficients, as one unbatched GP's."""
        if self.added is None or self._added_factors is None:
            return self.points, self._root, self._alpha
        added_factor, added_root, standardised = self._added_factors
        upper = torch.nn.functional.pad(self._root, (0, len(added_root)))
        root = torch.cat([upper, torch.cat([added_factor, added_root], 1)])
        whitened = torch.nn.functional.pad(standardised, (len(self.rows), 0))
        alpha = torch.linalg.solve_triangular(root, whitened, upper=False, left=False)[0]
        alpha[: len(self.rows)] += self._alpha
        pairs = zip(self.points, self.added.points, strict=True)
        return Embedded(*map(torch.cat, pairs)), root, alpha

    def added_residuals(self) -> Tensor:
        """The residual at each added row, as all the other rows predict it."""
        assert self._added_factors is not None
        _, root, standardised = self._added_factors
        alpha = torch.linalg.solve_triangular(root, standardised, upper=False, left=False)[0]
        return alpha / torch.cholesky_inverse(root).diagonal()

    def leave_one_out(self, data: Data, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The residual and the variance of f at each of `rows`, as if that row were unseen."""
        at = self.whiten(self.embed(data[rows]))
        residual, variance = data.y[rows] - at.mean, self.variance(at._replace(amplitude=None))
        same = rows[:, None] == self.rows
        own = slice(None) if len(self.rows) == len(data) else same.any(1).nonzero()[:, 0]
        picks = same[own].to(residual)
        place = picks.argmax(1)
        precision = whiten_rows(self._root, picks).square().sum(-1)
        variance[own] = torch.maximum(1 / precision - self.noise[place], variance[own])
        if self._mean_root is not self._root:
            precision = whiten_rows(self._mean_root, picks).square().sum(-1)
        residual[own] = self._alpha[place] / precision
        return residual, at.amplified(variance, 2)
