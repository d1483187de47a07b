"""How far each input alone can move before it breaks a constraint or a limit."""

import numpy as np
import torch

from botorch_mambo._space.space import Space
from botorch_mambo.acquisition._ranking import probability_within
from botorch_mambo.acquisition._region.fit import LocalFit, to_array
from botorch_mambo.loop._results.evidence import change_deviations
from botorch_mambo.loop._results.lines import allowed_values
from botorch_mambo.loop._results.models import Neighbourhood

_LIKELY = 0.9


@torch.no_grad()
def find_reach(
    space: Space, x: np.ndarray, neighbourhood: Neighbourhood, limited: np.ndarray
) -> list[np.ndarray] | None:
    """Each input's `allowed_values`; `None` if only the bounds hold them.

    `limited` has the mean and sem at `x` of each metric under a limit.
    """
    if space.feasible_set is None and not len(limited):
        return None
    fit = neighbourhood.fit() if len(limited) else None

    def is_feasible(_: int, X: np.ndarray) -> np.ndarray:
        inside = space.contains(X)
        return inside if fit is None else inside & _meets_limits(fit, space.to_unit(X), limited)

    return [allowed_values(space.box, x, i, is_feasible) for i in range(space.dim)]


def _meets_limits(fit: LocalFit, units: torch.Tensor, limited: np.ndarray) -> np.ndarray:
    """Which points are likely to, or nearly as likely as the first, which is the answer."""
    changes, deviations = [], []
    for gp, _, warps in fit.models[1:]:
        means, covariance = map(to_array, gp.joint(units.double()))
        for warp, warped, scale in zip(warps, means.T, to_array(gp.error_scales), strict=True):
            values = warp.invert(warped)
            changes.append(values - values[0])
            deviations.append(scale * change_deviations(covariance) / warp.slope(values))
    means = limited[:, 0] + np.transpose(changes)
    sems = np.hypot(limited[:, 1], np.transpose(deviations))
    probabilities = probability_within(fit.dataset.limits, means, sems)
    return probabilities >= _LIKELY * min(probabilities[0], _LIKELY)
