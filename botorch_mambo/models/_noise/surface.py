"""The variance of the noise as a function of the input."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo.models._duplicates import with_groups
from botorch_mambo.models._fitting.entries import (
    prefixed,
    read_scaling,
    read_submodel,
    scaling_entries,
    submodel_entries,
)
from botorch_mambo.models._scaling import Data, Scaling
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters
from botorch_mambo.models._submodels.submodel import CHUNK_ELEMENTS, Submodel

_TENSORS = ("X", "logs", "log_noise", "limits", "shift")


@dataclass(frozen=True)
class NoiseSurface:
    """One GP of log variances. It keeps its own rows, so it serves a model with any others.

    Attributes:
        X: The points at which a variance was measured or given.
        logs: The logarithms of those variances, in the units of the targets.
        log_noise: The sampling variance of each logarithm.
        limits: The least and the most that the log variance may be, before `shift`.
        shift: Added to it, so that the variances are right on average.
    """

    scaling: Scaling
    hyperparameters: Hyperparameters
    X: Tensor
    logs: Tensor
    log_noise: Tensor
    limits: Tensor
    shift: Tensor

    @cached_property
    @outside_inference_mode()
    def _gp(self) -> tuple[Submodel, Data]:
        data = Data.of(self.X, self.logs, self.log_noise, self.scaling, "constant", keep_X=False)
        rows = torch.arange(len(data), device=self.X.device)
        return Submodel(self.hyperparameters, with_groups(data), rows), data

    def _log_of_mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        """A log-normal has the mean `exp(μ + σ² / 2)`, so doubt raises the noise."""
        scale = self.scaling.y_std
        return self.scaling.y_mean + scale * mean + scale**2 * variance / 2

    def unlimited_logs(self, X: Tensor) -> Tensor:
        """At `q x d` points, without `limits` and `shift`."""
        gp = self._gp[0]
        at = gp.whiten(gp.embed(self.scaling.points(X, "constant")))
        return self._log_of_mean(at.mean, gp.variance(at))

    def left_out_logs(self) -> Tensor:
        """`unlimited_logs` at each of its own rows, as if that row were unseen."""
        gp, data = self._gp
        residual, variance = gp.leave_one_out(data, gp.rows)
        return self._log_of_mean(data.y - residual, variance)

    def __call__(self, X: Tensor) -> Tensor:
        """The variance at `... x d` points, as `...` values. It is differentiable in `X`."""
        if not X.numel():
            return X.new_zeros(X.shape[:-1])
        chunks = X.reshape(-1, X.shape[-1]).split(CHUNK_ELEMENTS // len(self.X))
        logs = torch.cat([self.unlimited_logs(chunk) for chunk in chunks])
        return (logs.clamp(*self.limits) + self.shift).exp().view(X.shape[:-1])

    def to_entries(self) -> dict[str, Tensor]:
        own = {name: getattr(self, name) for name in _TENSORS}
        scaling = prefixed("scaling.", scaling_entries(self.scaling))
        return own | scaling | submodel_entries(self.hyperparameters)

    @classmethod
    def read(cls, entries: Mapping[str, Tensor], prefix: str) -> "NoiseSurface":
        scaling = read_scaling(entries, prefix + "scaling.")
        hyperparameters = read_submodel(entries, prefix, scaling.roles)
        return cls(scaling, hyperparameters, *(entries[prefix + name] for name in _TENSORS))
