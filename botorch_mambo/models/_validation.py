"""Leave-one-out predictions of the aggregate, with the hyperparameters held fixed."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo.models._ensemble import Ensemble


class Validation(NamedTuple):
    """In the units of the ensemble's targets. `sd` covers the observation's noise too."""

    observed: Tensor
    predicted: Tensor
    sd: Tensor


@torch.no_grad()
def leave_one_out(ensemble: Ensemble, most: int = 500) -> Validation:
    data, state = ensemble.data, ensemble.state
    rows = _random.permutation(_random.make_generator(0), data.y, len(data))[:most]
    residual, variance = torch.zeros_like(data.y[rows]), data.noise[rows] + state.nugget
    for i, weight in enumerate(state.weights.tolist()):
        if weight > 0:
            own_residual, own_variance = ensemble.predictor(i).leave_one_out(data, rows)
            residual += weight * own_residual
            variance += state.calibration * weight**2 * own_variance
    mean, scale = state.scaling.y_mean, state.scaling.y_std
    observed = mean + scale * (data.y + data.prior_mean)[rows]
    return Validation(observed, observed - scale * residual, scale * variance.sqrt())
