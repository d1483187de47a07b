"""All that the search and the plots may know of a model, beyond its public members."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_mambo.models._aggregated import AggregatedEmbeddedGP
from botorch_mambo.models._embeddings.low_rank import LowRank
from botorch_mambo.models._options import PRESETS
from botorch_mambo.models._prediction.aggregate import Aggregate
from botorch_mambo.models._prediction.leave_one_out import LeaveOneOut, leave_one_out
from botorch_mambo.models._prediction.stack import Marginals

__all__ = ["PRESETS", "LeaveOneOut", "Marginals", "ModelView", "SubmodelSummary"]


class SubmodelSummary(NamedTuple):
    embedding: str
    weight: float
    rows: int
    dim: int


class ModelView:
    """A model with one output and no batches, in plain tensors. It costs nothing to make.

    Points and values lie between the model's input and outcome transforms, unless stated.
    """

    def __init__(self, model: AggregatedEmbeddedGP) -> None:
        self.model = model

    @property
    def _aggregate(self) -> Aggregate:
        return self.model._only_aggregate("This function")

    @property
    def rows(self) -> int:
        """The number of training rows, without those conditioned on since."""
        return len(self._aggregate.data)

    @property
    def nugget(self) -> Tensor:
        """The learned noise variance; beside known noise, what the embeddings leave out."""
        return self.model._learned[0].noise_variance

    def mean(self, X: Tensor) -> Tensor:
        """The posterior mean at `... x d` points, as `...` values. Differentiable in `X`."""
        return self._aggregate.mean(X)

    def closed_form(self) -> Callable[[Tensor], Marginals] | None:
        """The posterior and its gradients at `b x d` points, in fewer operations than autograd's.

        Only small models of the plain kinds have one, and not under the paper's preset.
        """
        stack = self._aggregate.own_stack()
        return None if stack is None else stack.marginals

    def fit_roughly(self, warm_start: AggregatedEmbeddedGP | None) -> None:
        """Beyond `max_rows`, find the function's shape and leave out its fine detail."""
        self.model._fit(warm_start, progress=False, rough=True)

    def sensitivity(self) -> Tensor:
        """`d` weighted squared inverse lengthscales, for inputs scaled by the data's range."""
        return self._aggregate.sensitivity()

    def relevance(self) -> tuple[Tensor, Tensor]:
        """`sensitivity` in the units of X, as a part for each input and `d x k` directions."""
        learned = self._aggregate.learned
        scaling, d = learned.scaling, self._aggregate.data.U.shape[1]
        width = scaling.width
        by_input, directions = width.new_zeros(d), width.new_zeros(d, 0)
        for i, weight in self._aggregate.in_use():
            if isinstance(embedding := learned.hyperparameters[i].embedding, LowRank):
                directions = torch.cat([directions, weight**0.5 * embedding.theta.view(d, -1)], 1)
            else:
                by_input = by_input + weight * embedding.sensitivity(d)
        # What the embeddings leave out may come from any input.
        total = by_input.sum() + directions.square().sum()
        left_out = self.nugget / scaling.y_std.square()
        structured = self._aggregate.structured_sensitivity()
        by_input = scaling.joined(by_input + left_out * total / d, structured)
        directions = scaling.joined(
            directions, width.new_zeros(len(structured), directions.shape[1]), 0
        )
        return by_input / width**2, directions / width[:, None]

    def leave_one_out(self, most: int = 500) -> LeaveOneOut:
        """Predictions of up to `most` training rows, each from the others."""
        return leave_one_out(self._aggregate, most)

    def with_data(self, X: Tensor, Y: Tensor, noise: Tensor) -> AggregatedEmbeddedGP:
        """A model that takes `k x 1` values at untransformed points as it would training rows."""
        return self.model._conditioned(X, Y, noise, as_data=True)

    def added_residuals(self) -> Tensor:
        """The leave-one-out residuals of the rows of `with_data`, which no hyperparameter saw."""
        aggregate = self._aggregate
        residuals = [w * aggregate.submodel(i).added_residuals() for i, w in aggregate.in_use()]
        return aggregate.learned.scaling.y_std * torch.stack(residuals).sum(0)

    def release(self) -> None:
        """Free the cached factors now; a later prediction builds them again."""
        self.model._cache = None

    def submodels(self) -> list[SubmodelSummary]:
        aggregate = self._aggregate
        learned, weights = aggregate.learned, aggregate.learned.weights.tolist()
        return [
            SubmodelSummary(
                each.name, weights[i], len(aggregate.subsets[i]), learned.embedded_dim(i)
            )
            for i, each in enumerate(learned.hyperparameters)
        ]

    def submodel_mean(self, i: int, X: Tensor) -> Tensor:
        """Submodel `i`'s mean at `q x d` points, as `q x 1` values, both in the user's units."""
        return self.model._posterior([self._aggregate.alone(i)], X, None, False).mean
