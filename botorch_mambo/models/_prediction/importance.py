"""Which inputs the aggregate depends on."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo.models._prediction.aggregate import Aggregate

_SAMPLE = 256
# In ranges of the data. Trust regions divide by a mean of the lengthscales, so none is infinite.
_LONGEST = 10.0


class FeatureImportance(NamedTuple):
    """`importance` sums to 1; `disagreement` is its weighted deviation between submodels."""

    importance: Tensor
    disagreement: Tensor


@outside_inference_mode()
def _mean_squared_slopes(aggregate: Aggregate) -> Tensor:
    """Of the posterior mean over a sample of the rows, for y along each scaled input."""
    data, scaling = aggregate.data, aggregate.learned.scaling
    rows = _random.permutation(_random.make_generator(0), data.U, len(data))[:_SAMPLE]
    has_inputs = data.X.shape == data.U.shape
    X = data.X[rows] if has_inputs else scaling.centre + scaling.width * data.U[rows]
    with torch.enable_grad():
        # The second term is for a kernel without slopes, such as one of categories.
        (slopes,) = torch.autograd.grad(aggregate.mean(X.requires_grad_()).sum() + 0 * X.sum(), X)
    return (slopes / scaling.y_std * scaling.width).square().mean(0)


def feature_importance(aggregate: Aggregate) -> FeatureImportance:
    """Each submodel's mean squared slope along each scaled input, as a share of its total."""
    used = [i for i, _ in aggregate.in_use()]
    energy = torch.stack([_mean_squared_slopes(aggregate.alone(i)) for i in used]) + 1e-30
    shares, weights = energy / energy.sum(1, keepdim=True), aggregate.learned.weights[used]
    importance = weights @ shares
    return FeatureImportance(importance, (weights @ (shares - importance).square()).sqrt())


def effective_lengthscales(aggregate: Aggregate) -> Tensor:
    """Those of the RBF kernel whose samples are as steep as the posterior mean, in X's units."""
    slopes = _mean_squared_slopes(aggregate.unconditioned)
    return aggregate.learned.scaling.width * (slopes + _LONGEST**-2).rsqrt()
