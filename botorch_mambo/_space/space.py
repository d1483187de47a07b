"""The search space, and the unit cube that the search sees in its place."""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats.qmc import LatinHypercube
from torch import Tensor

from botorch_mambo._space.box import Box
from botorch_mambo._space.constraints.feasible_set import FeasibleSet
from botorch_mambo._space.constraints.walk import spread

_REJECTION_ROUNDS = 40
_GRID_BATCH = 1024


class Space:
    """Points are arrays as in `Box`; unit points are tensors like `like`.

    The cube has a column for each free input, and for a categorical one, one for each option.

    Attributes:
        feasible_set: The constraints, if there are any.
        unit_inputs: The input that each unit column belongs to.
        unit_integer, unit_one_hot: Masks of the unit columns. An integer column holds whole
            numbers, steps or an ordered `Choice`.
        unit_steps: The distance between an integer column's values, and 0 for other columns.
            On a log scale it is the widest, between the two lowest; see `steps_at`.
        one_hot_groups: The unit columns of each categorical input.
        reach: The part of `box` where new points may lie: all of it, unless `pinned`.
    """

    def __init__(self, box: Box, constraints: Any = ()) -> None:
        self.box, self.dim, self.like = box, box.dim, box.like
        unconstrained = constraints is None or (
            isinstance(constraints, list | tuple) and not constraints
        )
        self.feasible_set = None if unconstrained else FeasibleSet(box, constraints)
        self.reach = box
        self._kept = box.free[box.column_inputs]
        self.unit_inputs = inputs = box.column_inputs[self._kept]
        self.unit_dim = len(inputs)
        self.unit_integer, self.unit_one_hot = box.gridded[inputs], box.categorical[inputs]
        self.unit_steps = self.steps_at(box.low)
        self.one_hot_groups = [
            np.flatnonzero(inputs == i) for i in np.flatnonzero(box.categorical & box.free)
        ]

    def pinned(self, pins: np.ndarray, hints: np.ndarray) -> "Space":
        """The same cube, whose `from_unit` and `snap` hold inputs at the `pins` that are not NaN.

        Raises `ValueError` if no such point seems feasible. The `hints` are points that may be.
        """
        space = copy.copy(self)
        space.reach = reach = self.box.pinned(pins)
        if self.feasible_set is not None:
            space.feasible_set = self.feasible_set.within(reach)
            space.feasible_set.require_a_point(reach.rounded(hints))
        return space

    def agrees_with_pins(self, X: np.ndarray) -> np.ndarray:
        return (self.reach.low == X)[..., self.box.free & ~self.reach.free].all(-1)

    def steps_at(self, x: np.ndarray) -> np.ndarray:
        """For each integer column, the unit distance from a point to its next value."""
        gaps = self.box.shares(x + self.box.spacing * self.box.gridded) - self.box.shares(x)
        return gaps[..., self.unit_inputs]

    def tensor(self, values: Any) -> Tensor:
        return self.box.tensor(values)

    def to_unit(self, X: np.ndarray) -> Tensor:
        columns = self.box.expand(X, self.box.shares(X))
        return self.tensor(columns if self._kept.all() else columns[..., self._kept])

    def _unrounded(self, unit: Tensor) -> np.ndarray:
        columns = unit.detach().cpu().double().numpy()
        shares = np.zeros((len(unit), self.dim))
        shares[:, self.unit_inputs] = columns
        for group in self.one_hot_groups:
            shares[:, self.unit_inputs[group[0]]] = (columns[:, group].argmax(1) + 0.5) / len(group)
        return self.reach.at(shares)

    def from_unit(self, unit: Tensor) -> np.ndarray:
        """Points that can be evaluated, at or near the rows of `unit`."""
        return self.near(self._unrounded(unit))

    def near(self, wanted: np.ndarray) -> np.ndarray:
        """Points that can be evaluated, at or near those `wanted`."""
        wanted = wanted.clip(self.reach.low, self.reach.high)
        if self.feasible_set is None:
            return self.reach.rounded(wanted)
        return self.feasible_set.repair(wanted)

    def snap(self, unit: Tensor) -> Tensor:
        """Move the rows to where they can be evaluated. What needs no move is left as it is."""
        unit = unit.clamp(0, 1)
        held = self.box.discrete | (self.box.free & ~self.reach.free)
        if self.feasible_set is None and not held.any():
            return unit
        wanted = self._unrounded(unit)
        X = self.near(wanted)
        moved = (held | (self.reach.rounded(wanted) != X))[:, self.unit_inputs]
        return self.to_unit(X).to(unit).where(self.tensor(moved) > 0, unit)

    def tangents(self, unit: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The constraints' normals in the cube at a point, and by how much it exceeds each."""
        assert self.feasible_set is not None
        X = self._unrounded(unit[None])
        slopes, excess = self.feasible_set.tangents(X)
        return (slopes * self.box.scale_at(X))[:, self.unit_inputs], excess

    @cached_property
    def resolution(self) -> np.ndarray:
        """The least change of each unit column that survives rounding to the objective's dtype."""
        box = self.box
        size = np.where(box.log_scale, 1, np.maximum(np.abs(box.low), np.abs(box.high)))
        shares = size[self.unit_inputs] / box.width[self.unit_inputs]
        return 4 * np.finfo(box.precision).eps * np.maximum(shares, 1)

    def contains(self, X: np.ndarray) -> np.ndarray:
        """Which of `n x d` points may be evaluated, and so may be the answer."""
        inside = self.box.contains(X)
        if self.feasible_set is not None:
            inside[inside] = self.feasible_set.holds(X[inside])
        return inside

    def fits_cube(self, X: np.ndarray) -> np.ndarray:
        """Which points the cube can show: not those off a fixed input, nor unplaced ones."""
        box = self.box
        return (box.low == X)[..., ~box.free].all(-1) & ~box.is_unplaced(X).any(-1)

    def _value_counts(self) -> np.ndarray:
        box = self.reach
        return np.rint((box.high - box.low)[box.free] / box.spacing[box.free]) + 1

    @property
    def grid_size(self) -> float:
        """The number of points, before any constraints; infinite if an input is continuous."""
        is_grid = self.reach.discrete[self.reach.free].all()
        return math.prod(map(int, self._value_counts())) if is_grid else math.inf

    def grid(self) -> Iterator[np.ndarray]:
        """In batches, every point that can be evaluated; none if an input is continuous."""
        if self.grid_size == math.inf:
            return
        box, total = self.reach, int(self.grid_size)
        free, counts = np.flatnonzero(box.free), self._value_counts()
        for first in range(0, total, _GRID_BATCH):
            numbers = np.arange(first, min(first + _GRID_BATCH, total), dtype=float)
            X = np.tile(box.low, (len(numbers), 1))
            for i, count in zip(free, counts, strict=True):
                numbers, digits = np.divmod(numbers, count)
                X[:, i] += digits * box.spacing[i]
            X = box.rounded(X)
            yield X[self.contains(X)]

    def design(self, n: int, seed: int) -> np.ndarray:
        """`n` well-spread points that can be evaluated: a Latin hypercube, constraints allowing."""
        box, feasible_set = self.box, self.feasible_set
        sampler = LatinHypercube(int(box.free.sum()), seed=seed)

        def draw() -> np.ndarray:
            shares = np.zeros((n, self.dim))
            shares[:, box.free] = sampler.random(n)
            return box.at(shares)

        if feasible_set is None or not n:
            return box.rounded(draw())
        kept = np.empty((0, self.dim))
        for _ in range(_REJECTION_ROUNDS):
            X = box.rounded(draw())
            kept = np.concatenate([kept, X[feasible_set.holds(X, strictly=True)]])
            if len(kept) >= n:
                return kept[:n]
        walked = spread(feasible_set, draw()[len(kept) :], np.random.default_rng(seed))
        return np.concatenate([kept, walked])
