"""New points about a centre, each along a direction of its own."""

from functools import lru_cache

import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._evidence import Domain
from botorch_mambo.acquisition._local.geometry import Geometry

_MOST_ORTHOGONAL = 128
_TOGETHER = 0.2
_TOWARD_BOUND = 0.6
_ATTEMPTS = 8


@lru_cache(maxsize=4)
def _frame(seed: int, number: int, d: int) -> Tensor:
    """Orthogonal rows of length `√d`."""
    like = torch.zeros((), dtype=torch.double, device="cpu")
    draws = _random.normal(_random.make_generator(seed, number), like, d, min(d, _MOST_ORTHOGONAL))
    Q, R = torch.linalg.qr(draws)
    return (Q * R.diagonal().sign()).T * d**0.5


def directions(seed: int, first: int, count: int, like: Tensor) -> Tensor:
    """Rows `first` onward of an endless sequence of random orthogonal frames."""
    d = len(like)
    places = (divmod(i, min(d, _MOST_ORTHOGONAL)) for i in range(first, first + count))
    return torch.stack([_frame(seed, number, d)[row] for number, row in places]).to(like)


def reachable(centre: Tensor, domain: Domain, negligible: Tensor) -> tuple[Tensor, Tensor]:
    """Objectives often blow up at a bound, so a step goes only part of the way to one."""
    below, above = ((1 - _TOWARD_BOUND) * room for room in (centre, 1 - centre))
    negligible = negligible + domain.steps
    return below * (below > negligible), 1 - above * (above > negligible)


def probes(
    centre: Tensor, geometry: Geometry, draws: Tensor, domain: Domain, generator: Generator
) -> Tensor:
    """A point for each of the `draws`. Where it is not new, as on a grid, it is tried wider."""
    points = _placed(centre, geometry, draws, domain, generator)
    for attempt in range(1, _ATTEMPTS):
        repeated = ~domain.is_new(points) | (torch.cdist(points, points, p=1) == 0).tril(-1).any(1)
        if not repeated.any():
            break
        wider = 1.5**attempt * _random.normal(generator, centre, int(repeated.sum()), len(centre))
        points[repeated] = _placed(centre, geometry, wider, domain, generator)
    return points


def _placed(
    centre: Tensor, geometry: Geometry, draws: Tensor, domain: Domain, generator: Generator
) -> Tensor:
    # Inputs of one kind often share an effect, which independent draws would average away.
    draws = geometry.spread(draws) + _TOGETHER * _random.normal(generator, centre, len(draws), 1)
    steps, discrete = domain.steps, domain.steps > 0
    deviations = geometry.deviations.maximum(steps / (2 * discrete.sum().clamp_min(2)))
    points = centre + deviations * draws
    inside = points.clamp(*reachable(centre, domain, torch.zeros_like(centre)))
    if not discrete.any():
        return domain.snap(inside)
    # Rounding at random lets a step smaller than a whole one count, in proportion.
    jitter = steps * (_random.uniform(generator, centre, *points.shape) - 0.5)
    points = torch.where(discrete, points + jitter, inside)
    for columns in domain.choices:
        chance = (deviations[columns].mean() * draws[:, columns].square().mean(1).sqrt())[:, None]
        switched = _random.uniform(generator, centre, len(points), 1) < chance
        other = _random.uniform(generator, centre, len(points), len(columns)) * (
            1 - centre[columns]
        )
        points[:, columns] = torch.where(switched, other, centre[columns])
    return domain.snap(points)
