"""Which inputs the aggregate depends on."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo.models._ensemble import Ensemble

_SAMPLE = 256


class FeatureImportance(NamedTuple):
    """`importance` sums to 1; `disagreement` is its weighted deviation between submodels."""

    importance: Tensor
    disagreement: Tensor


def feature_importance(ensemble: Ensemble) -> FeatureImportance:
    """Each submodel's mean squared slope along each scaled input, as a share of its total."""
    U, state = ensemble.data.U, ensemble.state
    rows = _random.permutation(_random.make_generator(0), U, len(U))[:_SAMPLE]
    used = state.weights.nonzero()[:, 0]
    slopes = []
    with torch.enable_grad():
        sample = U[rows].requires_grad_()
        for i in used.tolist():
            mean = ensemble.alone(i).mean(state.scaling.centre + state.scaling.width * sample)
            slopes.append(torch.autograd.grad(mean.sum() / state.scaling.y_std, sample)[0])
    energy = torch.stack(slopes).square().mean(1) + 1e-30
    shares, weights = energy / energy.sum(1, keepdim=True), state.weights[used]
    importance = weights @ shares
    return FeatureImportance(importance, (weights @ (shares - importance).square()).sqrt())
