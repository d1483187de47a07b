"""Spreading points evenly over a region that is too small to hit by chance."""

import numpy as np
from scipy.linalg import qr, solve_triangular

from botorch_mambo._space.constraints.feasible_set import FeasibleSet

_STEPS = 2500
_SHRINKS = 8


def spread(
    feasible_set: FeasibleSet, drawn: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Feasible points, by a hit-and-run walk from near each of those `drawn` from the box."""
    box = feasible_set.box
    X = feasible_set.repair(drawn)
    if feasible_set.has_curved_equality:
        return X  # No straight line stays on a curved surface.
    # Projections pile up in corners, where a walk can hardly move.
    inward = np.where(box.ordered, (X + feasible_set.anchors.mean(0)) / 2, X)
    X = np.where(_on_curved_side(feasible_set, inward)[:, None], inward, X)
    for _ in range(int(np.clip(_STEPS // box.dim, 3, 60))):
        for inputs, direction in _directions(feasible_set, generator):
            _slide(feasible_set, X, inputs, direction, generator)
    # Rounding at random keeps each sum on average; to the nearest, many small values all give 0.
    origin, unit = box.low * box.gridded, np.where(box.gridded, box.spacing, 1)
    steps = np.floor((X - origin) / unit + generator.random(X.shape))
    rounded = origin + unit * (steps + generator.uniform(-0.4, 0.4, X.shape))
    return feasible_set.repair(np.where(box.gridded, rounded.clip(box.low, box.high), X))


def _on_curved_side(feasible_set: FeasibleSet, X: np.ndarray) -> np.ndarray:
    held = np.ones(len(X), dtype=bool)
    for each in feasible_set.nonlinear:
        held &= (each.excess(feasible_set.box.rounded(X)) <= 0).all(1)
    return held


def _directions(
    feasible_set: FeasibleSet, generator: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each moves one input, and the few that must follow it to keep the equalities."""
    box, linear = feasible_set.box, feasible_set.linear
    inputs = generator.permutation(np.flatnonzero(box.ordered))
    equalities = linear.matrix[linear.sides.equal][:, inputs]
    if not equalities.any():
        return [(inputs[[i]], np.ones(1)) for i in range(len(inputs))]
    # Random weights make the pivots, which are the followers, differ from sweep to sweep.
    weights = (box.high - box.low)[inputs] * generator.uniform(0.1, 1, len(inputs))
    weighted = equalities * weights
    weighted /= np.linalg.norm(weighted, axis=1, keepdims=True) + 1e-300
    triangle, order = qr(weighted, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > 1e-10 * abs(triangle[0, 0])).sum())
    following = -solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    directions = []
    for leader, amounts in zip(order[rank:], following.T, strict=True):
        used = np.abs(amounts) > 1e-12
        moved = np.append(order[:rank][used], leader)
        directions.append((inputs[moved], weights[moved] * np.append(amounts[used], 1)))
    return directions


def _slide(
    feasible_set: FeasibleSet,
    X: np.ndarray,
    inputs: np.ndarray,
    direction: np.ndarray,
    generator: np.random.Generator,
) -> None:
    """Move each point along its chord, by slice sampling from the density even in the unit cube."""
    box, linear = feasible_set.box, feasible_set.linear
    here, open_rows = X[:, inputs], ~linear.sides.equal
    room = np.hstack([box.high[inputs] - here, here - box.low[inputs]])
    room = np.hstack([room, -linear.excess(X)[:, open_rows]]).clip(0)
    rates = np.concatenate([direction, -direction, linear.matrix[open_rows][:, inputs] @ direction])
    ahead = (room[:, rates > 0] / rates[rates > 0]).min(1)
    behind = (room[:, rates < 0] / rates[rates < 0]).max(1)
    logged = inputs[box.log_scale[inputs]]
    ceiling = np.log(X[:, logged]).sum(1) + generator.exponential(size=len(X))
    points = np.arange(len(X))
    for _ in range(_SHRINKS):
        length, trial = generator.uniform(behind[points], ahead[points]), X[points]
        moved = here[points] + length[:, None] * direction
        trial[:, inputs] = moved.clip(box.low[inputs], box.high[inputs])
        taken = np.log(trial[:, logged]).sum(1) <= ceiling[points]
        taken &= _on_curved_side(feasible_set, trial)
        X[points[taken]] = trial[taken]
        points, length = points[~taken], length[~taken]
        if not len(points):
            return
        ahead[points[length > 0]] = length[length > 0]
        behind[points[length < 0]] = length[length < 0]
