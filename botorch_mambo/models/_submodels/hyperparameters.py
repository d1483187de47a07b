"""A submodel's hyperparameters, and the prior they define."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_mambo.models._embeddings import Additive, Embedding
from botorch_mambo.models._scaling import NOT_PICKLED, Data, Points
from botorch_mambo.models._submodels.kernels import correlation, squared_distances
from botorch_mambo.models._submodels.structure import Structure
from botorch_mambo.models._submodels.trend import Trend

INITIAL_NUGGET = 0.05
# A posterior variance is the prior's less nearly as much. Where the noise is below this share of
# the prior, the difference keeps too few digits for a line search to match it to its gradient.
SMOOTH_NOISE = 1e-7


class Embedded(NamedTuple):
    """Points in a submodel's space."""

    Z: Tensor
    basis: Tensor
    S: Tensor = NOT_PICKLED


def relative_floor(dtype: torch.dtype) -> float:
    return 1e-10 if dtype == torch.double else 3e-5


def noise_floor(variance: Tensor) -> Tensor:
    """The least noise at which a kernel matrix still factorises in this precision."""
    return (1 + variance) * relative_floor(variance.dtype)


def typical_variance(embedding: Embedding) -> float:
    # A large variance with long lengthscales is what makes the kernel nearly additive.
    return 10.0 if isinstance(embedding, Additive) else 1.0


@dataclass(frozen=True)
class Hyperparameters:
    """A nugget of zero stays zero: that submodel trusts the given noise alone.

    Up to `scatter`, the nugget is independent between duplicate rows; they share the rest.
    `local_share` is the part of a pooled submodel's mean that subsets of neighbours give.
    `inflation` is the factor that its covariance reaches far from all rows.
    `least_noise` bounds the noise in the covariance alone, so the mean still interpolates.
    `structure` is the kernel's part for categories, tasks and fidelities, if there are any.
    `trend` adds basis functions of the submodel's own to those of the mean.
    """

    embedding: Embedding
    kernel: str
    variance: Tensor
    nugget: Tensor
    scatter: float = math.inf
    local_share: float = 0.0
    inflation: float = 1.0
    least_noise: float = 0.0
    log_likelihood: float = 0.0
    structure: Structure | None = None
    trend: Trend | None = None

    def embed(self, points: Points | Data) -> Embedded:
        return Embedded(self.embedding(points.U), self.basis(points), points.S)

    def basis(self, points: Points | Data) -> Tensor:
        if self.trend is None:
            return points.basis
        return torch.cat([points.basis, self.trend(points.U)], -1)

    @property
    def parts(self) -> dict[str, Any]:
        """By field, those of the optional parts of the prior that it has. Each has a `theta`."""
        parts = {"structure": self.structure, "trend": self.trend}
        return {name: part for name, part in parts.items() if part is not None}

    def prior_covariance(self, a: Embedded, b: Embedded, norms: Tensor | None = None) -> Tensor:
        """`norms` may hold the squared norms of `b.Z`'s rows."""
        R = correlation(self.kernel, squared_distances(a.Z, b.Z, norms))
        if self.structure is None:
            return torch.addcmul(a.basis @ b.basis.mT, R, self.variance)
        factor, added = self.structure(a.S, b.S)
        return torch.addcmul(a.basis @ b.basis.mT + added, R * factor, self.variance)

    def prior_variance(self, points: Embedded) -> Tensor:
        if self.structure is None:
            return self.variance + points.basis.square().sum(-1)
        factor, added = self.structure.diagonals(points.S)
        return self.variance * factor + added + points.basis.square().sum(-1)

    def noise(self, given: Tensor) -> Tensor:
        """At points without duplicates."""
        return (given + self.nugget).clamp_min(noise_floor(self.variance))

    def noise_of(self, data: Data) -> Tensor:
        """At rows that are used together, which may be duplicates or averages of duplicates."""
        if self.scatter == math.inf:
            return self.noise(data.noise)
        independent = self.nugget.clamp_max(self.scatter)
        # Independent noise of k times the shared variance gives k duplicates the same total weight.
        duplicates = data.group.flatten().bincount()[data.group]
        noise = data.noise + independent / data.count + (self.nugget - independent) * duplicates
        return noise.clamp_min(noise_floor(self.variance))

    @property
    def name(self) -> str:
        return self.embedding.name

    @property
    def parameter_count(self) -> int:
        """Without the nugget."""
        in_parts = sum(len(part.theta) for part in self.parts.values())
        return self.embedding.parameter_count + in_parts + 1

    @property
    def _penalty_of_parts(self) -> float:
        return sum(part.penalty(part.host_theta)[0] for part in self.parts.values())

    @property
    def evidence(self) -> float:
        return self.log_likelihood - self.embedding.complexity() - 2 * self._penalty_of_parts

    @property
    def log_posterior(self) -> float:
        penalty = self.embedding.penalty(self.embedding.values)[0] + self._penalty_of_parts
        return self.log_likelihood - penalty
