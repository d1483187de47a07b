"""Where the next search starts, and the value it sets out to beat."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from botorch_mambo.acquisition._candidates import effective_dimension
from botorch_mambo.models import _random
from botorch_mambo.models._ensemble import Ensemble

LEADERS = 8
_RIVAL_SHARE = 0.3
_FAR_SHARE = 0.15
_FLANK_SHARE = 0.4
_NEGLIGIBLE_NOISE = 1e-3
_REACH = 0.7
_LOCAL_ROWS = 500
_LOCAL_DIMENSION = 12
_MAX_BASINS = 4
_MAX_SURVEYED = 96
_NEARBY = 0.5  # A squared distance, in lengthscales.


class Aim(NamedTuple):
    leaders: Tensor
    best_f: Tensor
    reach: float = torch.inf  # How far to go from the leaders, in lengthscales.
    band: tuple[float, float] | None = None  # Points predicted outside it are a last resort.


def choose_aim(model: Ensemble, ranked: Tensor, noise_sd: float, generator: Generator) -> Aim:
    """Mostly the best basin; once that is well sampled, also its flanks, rivals and the unknown.

    Args:
        model: A model of values scaled so that a typical point is about 1 below the best.
        ranked: Evaluated points, best first.
        noise_sd: The standard deviation of one observation.
        generator: For the draws.
    """
    choice, size = _random.uniform(generator, ranked, 2).tolist()
    best = model.mean(ranked[:LEADERS]).max()
    sensitivity = model.sensitivity()
    dimension = effective_dimension(sensitivity)
    if len(model.data) > _LOCAL_ROWS and dimension > _LOCAL_DIMENSION:
        # So many inputs always leave somewhere unknown, which would draw every point away.
        least = model.mean(ranked[len(ranked) // 3, None])[0] - noise_sd
        return Aim(ranked[:LEADERS], best + size * noise_sd, band=(float(least), torch.inf))
    if _crowding(ranked[:1], ranked, sensitivity) > 10 + 8 * dimension:
        if choice > 1 - _FLANK_SHARE and noise_sd > _NEGLIGIBLE_NOISE:
            # Under noise a peak is located best from its flanks, where the drop can be seen.
            upper = float(best) - (0.5 + size) * noise_sd
            return Aim(ranked[:1], best, _REACH, (upper - noise_sd, upper))
        if choice < _RIVAL_SHARE and len(rivals := _rival_basins(model, ranked, noise_sd)):
            neglect = 1 / _crowding(rivals, ranked, sensitivity)
            pick = int(torch.multinomial(neglect.cpu(), 1, generator=generator))
            return Aim(rivals[pick, None], model.mean(rivals[pick, None])[0] + 0.1 * size, _REACH)
        if choice < _RIVAL_SHARE + _FAR_SHARE:
            return Aim(ranked[:LEADERS], best + 0.5 * size + noise_sd)
    # Aiming a little above the best stops the search from resampling one spot, which under
    # noise says nothing of the slope there.
    return Aim(ranked[:LEADERS], best + size * noise_sd)


def _crowding(centres: Tensor, points: Tensor, sensitivity: Tensor) -> Tensor:
    scale = sensitivity.sqrt()
    return (torch.cdist(centres * scale, points * scale) < _NEARBY**0.5).sum(1).clamp_min(1)


def _rival_basins(model: Ensemble, ranked: Tensor, noise_sd: float) -> Tensor:
    """The best points that a valley in the model's mean parts from every better basin."""
    scale = model.sensitivity().sqrt()
    apart = ((ranked - ranked[0]) * scale).square().sum(1) > _NEARBY
    peaks, others = ranked[:1], ranked[apart][:_MAX_SURVEYED]
    fractions = ranked.new_tensor([0, 0.2, 0.4, 0.6]).view(-1, 1, 1)
    while len(others) and len(peaks) < _MAX_BASINS:
        profile = model.mean(torch.lerp(others, peaks[-1], fractions))
        others = others[profile[0] - profile[1:].amin(0) > 0.02 + 0.5 * noise_sd]
        peaks, others = torch.cat([peaks, others[:1]]), others[1:]
    return peaks[1:]
