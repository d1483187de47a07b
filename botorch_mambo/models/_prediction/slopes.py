"""How steeply the posterior mean varies along each input."""

import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo.models._prediction.aggregate import Aggregate

_SAMPLE = 256


@outside_inference_mode()
def mean_squared_slopes(aggregate: Aggregate) -> Tensor:
    """Over a sample of the rows, for y along each scaled input.

    Codes have no slope. A column of them gets that of the straight line which changes as much
    between two random rows.
    """
    data, scaling = aggregate.data, aggregate.learned.scaling
    rows = _random.permutation(_random.make_generator(0), data.U, len(data))[:_SAMPLE]
    X = aggregate.inputs(rows)
    with torch.enable_grad():
        mean = aggregate.mean(X.requires_grad_())
        # The second term keeps a graph when the user's kernel has no slopes.
        (slopes,) = torch.autograd.grad(mean.sum() + 0 * X.sum(), X)
    squares, X = (slopes / scaling.y_std * scaling.width).square().mean(0), X.detach()
    for column in scaling.roles.coded:
        swapped = X.clone()
        swapped[:, column] = X[:, column].roll(1)
        change = (aggregate.mean(swapped) - mean).detach() / scaling.y_std
        # Two uniform points of a unit range differ by a mean square of 1/6.
        squares[column] = 6 * change.square().mean()
    return squares
