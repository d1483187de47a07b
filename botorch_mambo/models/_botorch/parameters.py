"""The submodels' hyperparameters as torch parameters, for scripts with their own optimiser."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import Interval
from torch import Tensor
from torch.nn import Parameter
from torch.nn.utils.rnn import pad_sequence

from botorch_mambo.models._botorch.batches import Place
from botorch_mambo.models._fitting.learned import Learned
from botorch_mambo.models._fitting.optimiser import LOG_VARIANCE_BOUNDS
from botorch_mambo.models._submodels.given_kernel import GivenKernel
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters


class SubmodelParameters(gpytorch.Module):
    """A view of the `Learned` values, which are what a `state_dict` holds.

    Attributes:
        log_outputscale: `batch_shape x outputs x m`, on standardised targets.
        log_nugget: The same. Where the noise is inferred, it is relative to the likelihood's.
        embedding_0: The first submodel's `theta`, with that batch shape, and so on.
        structure_0, trend_0: Likewise the `theta` of its structure and its trend, if it has them.
    """

    def show(
        self,
        columns: Sequence[Learned],
        noises: Sequence[Tensor | None],
        stacked: Callable[[Sequence[Tensor]], Tensor],
    ) -> None:
        """Take the learned values, given the likelihood's noise for each column, if inferred."""
        vectors = [_vectors(*pair) for pair in zip(columns, noises, strict=True)]
        nothing = columns[0].weights[:0]
        for name in dict.fromkeys([*self._parameters, *(key for each in vectors for key in each)]):
            value = stacked(
                pad_sequence([each.get(name, nothing) for each in vectors], True).unbind()
            )
            if name not in self._parameters:
                self.register_parameter(name, Parameter(value))
            parameter = getattr(self, name)  # An optimiser may hold it, so the object stays.
            if parameter.shape != value.shape:
                parameter.grad = None
            # A script may read the model between `backward` and `step`, so the gradient stays.
            parameter.data = value
        # BoTorch's optimisers keep within these. Others need not, as `read` clamps.
        self.register_constraint("log_outputscale", Interval(*LOG_VARIANCE_BOUNDS, transform=None))
        for i, each in enumerate(columns[0].hyperparameters):
            if (name := f"embedding_{i}") in self._parameters:
                self.register_constraint(name, Interval(*each.embedding.bounds(), transform=None))
            for name, part in each.parts.items():
                self.register_constraint(f"{name}_{i}", Interval(*part.bounds, transform=None))
        self.to(nothing)

    def read(
        self, place: Place, learned: Learned, noise: Tensor | None, limits: tuple[float, float]
    ) -> list[Hyperparameters]:
        """One column's, with gradients, and with the nuggets within `limits`."""
        variances = self.log_outputscale[place].clamp(*LOG_VARIANCE_BOUNDS).exp()
        nuggets = (self.log_nugget[place].exp() * _unit(learned, noise)).clamp(*limits)
        found = []
        for i, each in enumerate(learned.hyperparameters):
            each = replace(each, nugget=nuggets[i] * (each.nugget > 0))
            if not isinstance(each, GivenKernel):
                old = each.embedding
                theta = getattr(self, f"embedding_{i}")[place][: len(old.theta)].clamp(
                    *old.bounds()
                )
                each = replace(each, embedding=replace(old, theta=theta), variance=variances[i])
            for name, part in each.parts.items():
                theta = getattr(self, f"{name}_{i}")[place][: len(part.theta)]
                each = replace(each, **{name: replace(part, theta=theta.clamp(*part.bounds))})
            found.append(each)
        return found

    def state_dict(self, *args: Any, destination: Any = None, **kwargs: Any) -> Any:
        return {} if destination is None else destination

    def _load_from_state_dict(self, *args: Any) -> None:
        pass


def _unit(learned: Learned, noise: Tensor | None) -> Tensor:
    """The nugget at a `log_nugget` of zero."""
    scale = learned.scaling.y_std
    return torch.ones_like(scale) if noise is None else noise / scale**2


def _vectors(learned: Learned, noise: Tensor | None) -> dict[str, Tensor]:
    fitted = learned.hyperparameters
    nuggets = torch.stack([each.nugget for each in fitted])
    return {
        "log_outputscale": torch.stack([each.variance for each in fitted]).log(),
        "log_nugget": torch.where(nuggets > 0, (nuggets / _unit(learned, noise)).log(), 0),
        **{
            f"embedding_{i}": each.embedding.theta
            for i, each in enumerate(fitted)
            if not isinstance(each, GivenKernel)
        },
        **{
            f"{name}_{i}": part.theta
            for i, each in enumerate(fitted)
            for name, part in each.parts.items()
        },
    }
