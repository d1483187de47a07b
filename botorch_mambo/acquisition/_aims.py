"""Where the next search starts, and the value it sets out to beat."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._candidates import effective_dimension
from botorch_mambo.models._view import ModelView

LEADERS = 8
_RIVAL_SHARE = 0.3
_FAR_SHARE = 0.2
_FLANK_SHARE = 0.4
_MOVABLE_SHARE = 0.35
_PERSISTENCE = 0.75
_LOW_NOISE = 0.025
_NEGLIGIBLE_NOISE = 1e-3
_RESTART_DRAWS = 64
_REACH = 0.7
_LOCAL_ROWS = 500
_LOCAL_DIMENSION = 12
_MAX_BASINS = 8
_MAX_SURVEYED = 160
_NEARBY = 0.5  # A squared distance, in lengthscales.


class Aim(NamedTuple):
    leaders: Tensor
    best_f: Tensor
    reach: float = torch.inf  # How far to go from the leaders, in lengthscales.
    band: tuple[float, float] | None = None  # Points predicted outside it are a last resort.


class Outlook(NamedTuple):
    ruggedness: float  # From 0 if the model predicts bad values well to 1 if it does not.
    improving: bool  # Whether the newest points have beaten the rest.


def choose_aim(
    model: ModelView, ranked: Tensor, noise_sd: float, outlook: Outlook, generator: Generator
) -> Aim:
    """Mostly the best basin; once that is well sampled, also its flanks, rivals and the unknown.

    Args:
        model: A model of values scaled so that a typical point is about 1 below the best.
        ranked: Evaluated points, best first.
        noise_sd: The standard deviation of one observation.
        outlook: How the run is going.
        generator: For the draws.
    """
    choice, size = _random.uniform(generator, ranked, 2).tolist()
    surveyed = model.mean(ranked[:_MAX_SURVEYED])
    best, sensitivity = surveyed[:LEADERS].max(), model.sensitivity()
    dimension = effective_dimension(sensitivity)
    # Aiming a little above the best stops the search from resampling one spot, which under
    # noise says nothing of the slope there.
    usual = Aim(ranked[:LEADERS], best + size * noise_sd)
    if model.rows > _LOCAL_ROWS and dimension > _LOCAL_DIMENSION:
        # So many inputs always leave somewhere unknown, which would draw every point away.
        least = model.mean(ranked[len(ranked) // 3, None])[0] - noise_sd
        return usual._replace(band=(float(least), torch.inf))
    enough = 10 + 8 * dimension
    ties = (surveyed > best - noise_sd).sum()
    if _crowding(ranked[:1], ranked, sensitivity) <= enough and ties <= 30 + 2 * dimension:
        return usual
    if outlook.improving and _random.uniform(generator, ranked, 1) < _PERSISTENCE:
        return usual
    # With little noise to average away and much unexplained, the gain lies in other basins, if
    # the inputs are few enough to find them.
    shift = _MOVABLE_SHARE * outlook.ruggedness * min(1, 3 / dimension)
    shift /= 1 + (noise_sd / _LOW_NOISE) ** 2
    if choice > 1 - _FLANK_SHARE + shift and noise_sd > _NEGLIGIBLE_NOISE:
        # Under noise a peak is located best from its flanks, where the drop can be seen.
        upper = float(best) - (0.5 + size) * noise_sd
        return Aim(ranked[:1], best, _REACH, (upper - noise_sd, upper))
    if choice < _RIVAL_SHARE and len(rivals := _rival_basins(model, ranked, noise_sd)):
        crowding = _crowding(rivals, ranked, sensitivity)
        pick = int(torch.multinomial(crowding.cpu().double() ** -2, 1, generator=generator))
        value = model.mean(rivals[pick, None])[0]
        if crowding[pick] < enough / 2 or value > best - noise_sd:
            return Aim(rivals[pick, None], value + 0.1 * size, _REACH)
    if choice >= _RIVAL_SHARE + _FAR_SHARE + shift:
        return usual
    if size < 0.5:
        return Aim(ranked[:LEADERS], best + size + noise_sd)
    # A restart, which also tests what the model believes of places it has not seen.
    starts = _random.uniform(generator, ranked, _RESTART_DRAWS, ranked.shape[1])
    return Aim(starts[model.mean(starts).argmax(), None], best + 0.5 * size + noise_sd, 2 * _REACH)


def _crowding(centres: Tensor, points: Tensor, sensitivity: Tensor) -> Tensor:
    scale = sensitivity.sqrt()
    return (torch.cdist(centres * scale, points * scale) < _NEARBY**0.5).sum(1).clamp_min(1)


def _rival_basins(model: ModelView, ranked: Tensor, noise_sd: float) -> Tensor:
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
