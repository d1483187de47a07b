"""Leave-one-out predictions of the aggregate, with the hyperparameters held fixed."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo.models._prediction.aggregate import Aggregate


class LeaveOneOut(NamedTuple):
    """In the units of the aggregate's targets. `sd` covers the observation's noise too."""

    observed: Tensor
    predicted: Tensor
    sd: Tensor


@torch.no_grad()
def _moments_without(aggregate: Aggregate, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The residual and the variance of f at each of `rows`, in the units of y."""
    data, learned = aggregate.data, aggregate.learned
    residual, variance = torch.zeros_like(data.y[rows]), torch.zeros_like(data.y[rows])
    for i, weight in aggregate.in_use():
        own_residual, own_variance = aggregate.submodel(i).leave_one_out(data, rows)
        residual += weight * own_residual
        variance += learned.calibration * weight**2 * own_variance
    return residual, variance


def every_row_left_out(aggregate: Aggregate) -> tuple[Tensor, Tensor]:
    """The residuals and the variances of f, in the units of the targets."""
    y, scale = aggregate.data.y, aggregate.learned.scaling.y_std
    residual, variance = _moments_without(aggregate, torch.arange(len(y), device=y.device))
    return scale * residual, scale**2 * variance


def leave_one_out(aggregate: Aggregate, most: int) -> LeaveOneOut:
    """Predictions of a fixed sample of the rows."""
    data, learned = aggregate.data, aggregate.learned
    rows = _random.permutation(_random.make_generator(0), data.y, len(data))[:most]
    residual, variance = _moments_without(aggregate, rows)
    mean, scale = learned.scaling.y_mean, learned.scaling.y_std
    observed = mean + scale * (data.y + data.prior_mean)[rows]
    sd = (variance + data.noise[rows] + learned.nugget).sqrt()
    return LeaveOneOut(observed, observed - scale * residual, scale * sd)
