"""Which inputs the aggregate depends on."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo.models._prediction.aggregate import Aggregate

_SAMPLE = 256


class FeatureImportance(NamedTuple):
    """`importance` sums to 1; `disagreement` is its weighted deviation between submodels."""

    importance: Tensor
    disagreement: Tensor


def feature_importance(aggregate: Aggregate) -> FeatureImportance:
    """Each submodel's mean squared slope along each scaled input, as a share of its total."""
    U, learned = aggregate.data.U, aggregate.learned
    rows = _random.permutation(_random.make_generator(0), U, len(U))[:_SAMPLE]
    used = learned.weights.nonzero()[:, 0]
    slopes = []
    with outside_inference_mode(), torch.enable_grad():
        sample = U[rows].requires_grad_()
        for i in used.tolist():
            mean = aggregate.alone(i).mean(learned.scaling.centre + learned.scaling.width * sample)
            slopes.append(torch.autograd.grad(mean.sum() / learned.scaling.y_std, sample)[0])
    energy = torch.stack(slopes).square().mean(1) + 1e-30
    shares, weights = energy / energy.sum(1, keepdim=True), learned.weights[used]
    importance = weights @ shares
    return FeatureImportance(importance, (weights @ (shares - importance).square()).sqrt())
