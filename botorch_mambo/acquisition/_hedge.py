"""The aggregate's part in the step and the answer, weighed against the local model (step 3).

The two models' estimates are averaged with the weight `w` that minimises the held-out error
`Σ ((1 - w) r + w s)²`, where `r` are the local model's residuals and `s` are the aggregate's.
That is `w = Σ r (r - s) / Σ (r - s)²`, which is stacking (Wolpert, 1992) for two models.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_mambo.acquisition._ranking import Ranking
from botorch_mambo.acquisition._region import NEAR
from botorch_mambo.acquisition._region.fit import LocalFit, to_array
from botorch_mambo.models._local import Warp
from botorch_mambo.models._view import ModelView

_LEAST_COMPARED = 3


@dataclass(frozen=True)
class Hedge:
    """
    Attributes:
        model: The aggregate, which models the negated values after `warp`.
        unit: The dataset's unit of the objective.
        weight: The aggregate's share of the average, from 0 to 1.
    """

    model: ModelView
    warp: Warp
    unit: float
    weight: float

    def values(self, X: Tensor) -> Tensor:
        """The aggregate's estimates of the objective at `q x d` points, in the dataset's unit."""
        means = self.model.mean(X.to(self.model.nugget))
        return self.warp.invert(-means.double()) / self.unit

    def gradient(self, x: Tensor, warp: Warp) -> Tensor:
        """The gradient of that estimate at a point, on the scale of a local model with `warp`."""
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            return torch.autograd.grad(warp(self.values(x[None])).sum(), x)[0].nan_to_num(0, 0, 0)


def stacking_sums(fit: LocalFit, rows: np.ndarray, predicted: np.ndarray) -> tuple[float, float]:
    """The weight's numerator and denominator, in units of the better model's mean square.

    `predicted` holds the aggregate's held-out estimates at `rows`. Only near rows are compared.
    """
    if len(rows) < _LEAST_COMPARED:
        return 0.0, 0.0
    distances = fit.distances[rows]
    is_near = distances <= max(2 * NEAR, np.median(distances))
    is_compared = is_near & np.isin(rows, fit.rows) & fit.dataset.eligible[rows]
    if is_compared.sum() < _LEAST_COMPARED:
        return 0.0, 0.0
    places = np.searchsorted(fit.rows, rows[is_compared])
    local = to_array(fit.gp.leave_one_out_residuals[:, 0])[places]
    aggregate = to_array(fit.gp.rows.Y[:, 0])[places] - fit.warp(predicted[is_compared])
    gaps = (local - aggregate).clip(-1e50, 1e50)
    scale = min(np.mean(local**2), np.mean((local - gaps) ** 2)) + 1e-30
    return float(local @ gaps / scale), float(gaps @ gaps / scale)


def averaged(
    best: Tensor, fit: LocalFit, ranking: Ranking, hedge: Hedge, is_fine: Tensor
) -> Tensor:
    """`best`, moved by the aggregate's weight toward the mean of the points that it rates highest.

    Under noise the good points scatter about the optimum, so their mean lies nearer to it than any
    one of them. A point that is clearly worse than the leader is left out. Only the inputs in the
    mask `is_fine` move, and those on a bound stay there. If the good points lie in separate basins,
    the mean falls between them, and `best` is returned.
    """
    X, means, settings = fit.dataset.X[ranking.rows], ranking.means[:, 0], fit.settings
    count = min(len(X), max(3, int(settings.averaged_share * len(X))))
    values, places = hedge.values(X).topk(count, largest=False)
    is_close = means <= means[0] + settings.averaged_deviations * ranking.noises[0] ** 0.5
    places = places[torch.as_tensor(is_close, device=best.device)[places]]
    if not len(places):
        return best
    is_free = is_fine & (best > 0) & (best < 1)
    moved = best.lerp(X[places].mean(0), hedge.weight).where(is_free, best)
    after, before = hedge.values(torch.stack([moved, best]))
    return moved if after <= values[-1].maximum(before) else best
