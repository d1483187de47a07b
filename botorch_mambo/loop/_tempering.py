"""Extra variance on bad values, so that the model spends its detail near the best ones.

Without it, a cliff far from the optimum shortens lengthscales and leaves ripples everywhere.
"""

import numpy as np

from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._view import ModelView

MAX_RATE = 0.2
_CHECKED_ROWS = 200


def _excess(losses: np.ndarray, best: float, pooled: float) -> np.ndarray:
    # The lowest of many noisy values is itself some 2.5 deviations too low.
    return np.maximum(losses - best - 5 * pooled**0.5, 0)


def tempering_variance(losses: np.ndarray, best: float, pooled: float, rate: float) -> np.ndarray:
    """A deviation of `rate` times what each loss has over the best, beyond noise."""
    return (rate * _excess(losses, best, pooled)) ** 2


def tempering_rate(model: AggregatedEmbeddedGP, pooled: float) -> float:
    """The relative error with which a model of negated losses predicts the bad ones.

    A model that predicts them well keeps their full weight.
    """
    check = ModelView(model).leave_one_out(_CHECKED_ROWS)
    losses, predicted = (-column.cpu().double().numpy() for column in check[:2])
    excess = _excess(losses, losses.min(), pooled)
    if not excess.any():
        return 0.0
    misfit = (np.square(losses - predicted) - pooled)[excess > 0].sum()
    return float(np.clip(misfit / np.square(excess).sum(), 0, MAX_RATE**2) ** 0.5)
