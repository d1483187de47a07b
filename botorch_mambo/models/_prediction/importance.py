"""Which inputs the aggregate depends on."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_mambo.models._prediction.aggregate import Aggregate
from botorch_mambo.models._prediction.slopes import mean_squared_slopes

# In ranges of the data. Trust regions divide by a mean of the lengthscales, so none is infinite.
_LONGEST = 10.0


class FeatureImportance(NamedTuple):
    """`importance` sums to 1; `disagreement` is its weighted deviation between submodels."""

    importance: Tensor
    disagreement: Tensor


def feature_importance(aggregate: Aggregate) -> FeatureImportance:
    """Each submodel's mean squared slope along each scaled input, as a share of its total."""
    used = [i for i, _ in aggregate.in_use()]
    energy = torch.stack([mean_squared_slopes(aggregate.alone(i)) for i in used]) + 1e-30
    shares, weights = energy / energy.sum(1, keepdim=True), aggregate.learned.weights[used]
    importance = weights @ shares
    return FeatureImportance(importance, (weights @ (shares - importance).square()).sqrt())


def effective_lengthscales(aggregate: Aggregate) -> Tensor:
    """Those of the RBF kernel whose samples are as steep as the posterior mean, in X's units."""
    slopes = mean_squared_slopes(aggregate.unconditioned)
    return aggregate.learned.scaling.width * (slopes + _LONGEST**-2).rsqrt()
