"""The prior of the submodel that the user's GPyTorch kernel defines."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_mambo.models._embeddings import Identity
from botorch_mambo.models._scaling import Data, Points, Scaling
from botorch_mambo.models._submodels.hyperparameters import Embedded, Hyperparameters

GIVEN = "covar_module"
_NATS_PER_PARAMETER = 1.5


@dataclass(frozen=True)
class GivenKernel(Hyperparameters):
    """`module` works on X and in the units of the targets; `scale` brings it to those of y.

    The model saves and moves the kernel itself, so these two are attached before each use.
    `variance` only sets the floors.
    """

    module: Any = None
    scale: Any = None

    @classmethod
    def of(cls, module: Kernel, nugget: Tensor, scaling: Scaling, X: Tensor) -> "GivenKernel":
        scale, nothing = scaling.y_std**-2, X.new_zeros(0)
        variance = scale * module(X[:256], diag=True).mean()
        return cls(Identity(nothing, nothing), GIVEN, variance, nugget).attached(module, scaling)

    def attached(self, module: Any, scaling: Scaling) -> "GivenKernel":
        return replace(self, module=module, scale=scaling.y_std**-2)

    def embed(self, points: Points | Data) -> Embedded:
        return Embedded(points.X, points.basis, points.S[..., :0])

    def prior_covariance(self, a: Embedded, b: Embedded, norms: Tensor | None = None) -> Tensor:
        if b.Z.ndim == 2:  # GPyTorch would copy `b` for each batch of `a`.
            K = self.module(a.Z.flatten(0, -2), b.Z).to_dense().unflatten(0, a.Z.shape[:-1])
        else:
            batch = torch.broadcast_shapes(a.Z.shape[:-2], b.Z.shape[:-2])
            K = self.module(*(each.Z.expand(*batch, -1, -1) for each in (a, b))).to_dense()
        return torch.addcmul(a.basis @ b.basis.mT, K, self.scale)

    def prior_variance(self, points: Embedded) -> Tensor:
        variance = self.module(points.Z.flatten(0, -2), diag=True).reshape(points.Z.shape[:-1])
        return self.scale * variance + points.basis.square().sum(-1)

    @property
    def parameter_count(self) -> int:
        return sum(each.numel() for each in self.module.parameters())

    @property
    def evidence(self) -> float:
        count = self.parameter_count + bool(self.nugget > 0)
        return self.log_likelihood - _NATS_PER_PARAMETER * count
