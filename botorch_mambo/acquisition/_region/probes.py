"""New points about a centre, each along a direction of its own (step 7)."""

from functools import lru_cache

import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._domain import Domain, repeats
from botorch_mambo.models._local import Metric

_MOST_ORTHOGONAL = 128  # More random directions are nearly orthogonal as they are.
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


def probes(
    centre: Tensor,
    metric: Metric,
    draws: Tensor,
    domain: Domain,
    generator: Generator,
    share: float,
) -> Tensor:
    """A point for each of the `draws`, at most this `share` of the way to any bound.

    A point that is already known, as often on a grid, is drawn again from a wider region.
    """

    def placed(metric: Metric, draws: Tensor) -> Tensor:
        points = centre + _offsets(centre, metric, draws, domain, generator)
        return domain.snap(domain.short_of_bounds(points, centre, share))

    points = placed(metric, draws)
    for attempt in range(_ATTEMPTS):
        repeated = ~domain.is_new(points) | repeats(points, centre[None])
        if not repeated.any():
            break
        draws = _random.normal(generator, centre, int(repeated.sum()), len(centre))
        points[repeated] = placed(metric.scaled(1.5**attempt), draws)
    return points


def _offsets(
    centre: Tensor, metric: Metric, draws: Tensor, domain: Domain, generator: Generator
) -> Tensor:
    offsets, steps, deviations = metric.spread(draws), domain.steps, metric.deviations
    if not steps.any():
        return offsets
    # Rounded at random, a deviation below one step keeps its variance as rare whole steps.
    rare = offsets * (deviations / steps).clamp_max(1)
    offsets = rare + steps * (_random.uniform(generator, centre, *offsets.shape) - 0.5)
    for columns in domain.choices:
        chance = (deviations[columns].square().sum() / 2).clamp_max(1 - 1 / len(columns))
        switched = _random.uniform(generator, centre, len(draws), 1) < chance
        others = _random.uniform(generator, centre, len(draws), len(columns)) * (
            1 - centre[columns]
        )
        offsets[:, columns] = switched * (others - centre[columns])
    return offsets
