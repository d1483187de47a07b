"""The paper's ten-product pricing problem, in its own ten dimensions."""

import numpy as np
import torch
from botorch.test_functions.synthetic import SyntheticTestFunction
from scipy.optimize import brentq
from torch import Tensor

_APPEAL = (4.42, 2.06, -5.32, 0.61, -4.41, 1.90, -5.96, -6.41, -1.82, 3.60)
_SENSITIVITY = (0.0010, 0.0024, 0.0023, 0.0057, 0.0065, 0.0021, 0.0080, 0.0056, 0.0064, 0.0087)


class NegativeRevenue(SyntheticTestFunction):
    """Minus the revenue under multinomial-logit demand, on prices in `[0, 5000]^10`."""

    dim = 10
    continuous_inds = list(range(10))
    _bounds = [(0.0, 5000.0)] * 10

    def __init__(self) -> None:
        a, b = np.array(_APPEAL), np.array(_SENSITIVITY)
        # The first-order conditions reduce to one equation in the best revenue.
        best = brentq(lambda revenue: (np.exp(a - 1 - b * revenue) / b).sum() - revenue, 0, 5000)
        self._optimal_value = -best
        self._optimizers = [tuple((1 / b + best).tolist())]
        super().__init__()

    def _evaluate_true(self, X: Tensor) -> Tensor:
        demand = torch.exp(X.new_tensor(_APPEAL) - X.new_tensor(_SENSITIVITY) * X)
        return -(X * demand).sum(-1) / (1 + demand.sum(-1))
