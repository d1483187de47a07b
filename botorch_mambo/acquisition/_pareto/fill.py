"""New points in the gaps of a front.

A Pareto set is piecewise connected, so a point between two neighbours is likely to be on it too.
"""

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._domain import Domain, repeats
from botorch_mambo.acquisition._pareto.estimates import Estimates
from botorch_mambo.acquisition._pareto.hypervolume import greedy_subset
from botorch_mambo.acquisition._pareto.objectives import MOST_POINTS
from botorch_mambo.acquisition._region.fit import to_array

_CANDIDATES = 600
_BEYOND = 0.3  # A line reaches beyond each neighbour by this share of their distance.
_NEWEST_ROWS = 2000


def fill(
    estimates: Estimates, q: int, asked: Tensor, domain: Domain, generator: Generator
) -> Tensor:
    """Up to `q` points on lines through neighbours, whose interpolated values add most hypervolume.

    `asked` holds the points that earlier calls of this function gave, which may be pending.
    """
    rows, places = estimates.objectives.datasets[0].X, estimates.places
    if len(places) > 4 * MOST_POINTS:
        front = estimates.bounds[places]
        places = places[greedy_subset(front, front[:0], estimates.reference, 4 * MOST_POINTS)]
    if len(places) < 2:
        return rows[:0]
    X, Y = rows[estimates.first.rows[places]], estimates.bounds[places]
    pairs = _neighbours(Y)
    lengths = np.linalg.norm(Y[pairs[:, 0]] - Y[pairs[:, 1]], axis=1).cumsum()
    draws = _random.uniform(generator, X, 2, _CANDIDATES)
    a, b = pairs[np.searchsorted(lengths, to_array(draws[0]) * lengths[-1])].T
    shares = ((1 + 2 * _BEYOND) * draws[1] - _BEYOND)[:, None]
    # Discrete inputs are rounded at random, so that not all switch at the same place.
    dither = (X[a] - X[b]).abs().minimum(domain.steps)
    dither = dither * (_random.uniform(generator, X, *dither.shape) - 0.5)
    points, values = X[a].lerp(X[b], shares) + dither, Y[a] + to_array(shares) * (Y[b] - Y[a])
    # If a gap remains after a point was tried in it, the true front has a gap there.
    to_ends = torch.minimum((points - X[a]).norm(dim=1), (points - X[b]).norm(dim=1))
    to_others = torch.cdist(points.clamp(0, 1), torch.cat([rows[-_NEWEST_ROWS:], asked])).amin(1)
    untried = to_array(to_others > 0.7 * to_ends)
    chosen = greedy_subset(
        values[untried], estimates.bounds[estimates.places], estimates.reference, 2 * q
    )
    if not chosen:
        return rows[:0]
    points = domain.snap(points[np.flatnonzero(untried)[chosen]])
    return points[domain.is_new(points) & ~repeats(points, points[:0])][:q]


def _neighbours(Y: np.ndarray) -> np.ndarray:
    """The pairs with no other row between them: the edges of the Gabriel graph."""
    squares = cdist(Y, Y, "sqeuclidean")
    is_edge = (squares[:, None] + squares[None]).min(-1) >= squares * (1 - 1e-9)
    return np.argwhere(np.triu(is_edge, 1))
