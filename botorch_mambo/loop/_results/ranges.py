"""The values of each input at which the objective is about as good as at the answer."""

from typing import Any

import numpy as np
from botorch.models.model import Model

from botorch_mambo._space.box import Box
from botorch_mambo.loop._results.evidence import Evidence, change_deviations
from botorch_mambo.loop._results.lines import allowed_values

# One model must put the loss this many deviations below the tolerance, and neither may put it that
# many above. Both are tuned.
_SUPPORT, _VETO = 2.5, 1.0
_USUAL_CALLS = 4  # About this many calls stand behind the answer's error.
_NOISE_MARGIN = 2.0  # A few repeats can understate a variance by this factor.
_BEYOND_DATA = 0.1  # A range may go this share of the bounds past the outermost point.


def find_ranges(
    evidence: Evidence,
    local_model: Model,
    x: np.ndarray,
    sem: float,
    reach: list[np.ndarray] | None,
    tolerance: float,
) -> dict[str, Any]:
    """The local model is sharp near the answer, and the additive one knows the rest of the box."""
    box, tolerance = evidence.box, tolerance / abs(evidence.scale)
    roughness = _roughness(evidence, local_model, x, sem / abs(evidence.scale))

    def is_tolerable(i: int, X: np.ndarray) -> np.ndarray:
        means, covariance = evidence.moments(local_model, X)
        local = means - means[0], change_deviations(covariance)
        losses, deviations = np.stack([local, evidence.additive.changes(i, X)], 1)
        holds = (losses + np.hypot(_SUPPORT * deviations, roughness) <= tolerance).any(0)
        holds &= (losses - _VETO * deviations <= tolerance).all(0)
        if reach is not None and box.is_choice[i]:
            holds &= np.isin(X[:, i], reach[i])
        elif reach is not None:
            holds &= (reach[i][0] <= X[:, i]) & (X[:, i] <= reach[i][1])
        return holds & _is_explored(evidence, i, X)

    return {
        name: _for_user(box, i, allowed_values(box, x, i, is_tolerable))
        for i, name in enumerate(box.names)
    }


def _roughness(evidence: Evidence, local_model: Model, x: np.ndarray, sem: float) -> float:
    """The deviation by which the objective itself may jump when an input moves.

    It is the scatter that the local model takes for noise, beyond what repeats show to be so.
    """
    smooth, noisy = (evidence.moments(local_model, x[None], each)[1] for each in (False, True))
    row = evidence.row_of(x)
    calls = 1 if row is None else min(evidence.output.counts[row], _USUAL_CALLS)
    output = evidence.output
    better = output.means <= np.nanquantile(output.means, 0.75)
    repeats = output.squares[better].sum() / max(output.freedom[better].sum(), 1)
    noise = _NOISE_MARGIN * np.fmax(calls * sem**2, repeats)
    return float(np.sqrt(max((noisy - smooth).item() - noise, 0)))


def _is_explored(evidence: Evidence, i: int, X: np.ndarray) -> np.ndarray:
    """Which points have a value of input `i` at or near those of calls that succeeded."""
    box, values = evidence.box, X[:, i]
    sound, unsound = evidence.X[evidence.is_sound, i], evidence.X[~evidence.is_sound, i]
    if box.is_choice[i]:
        return np.isin(values, sound)
    low, high = sound.min(initial=values[0]), sound.max(initial=values[0])
    nearest = X.copy()
    nearest[:, i] = values.clip(low, high)
    is_near = np.abs(box.shares(X) - box.shares(nearest))[:, i] <= _BEYOND_DATA
    # Where only failures and penalties lie further out, the edge of the good part is unknown.
    is_near &= (values >= low) | ~(unsound < low).any()
    return is_near & ((values <= high) | ~(unsound > high).any())


def _for_user(box: Box, i: int, values: np.ndarray) -> Any:
    if box.is_choice[i]:
        return [box.choices[i].options[int(position)] for position in values]
    return tuple(map(int if box.integer[i] else float, values))
