"""The search space, and the unit cube that the search sees in its place."""

from typing import Any

import numpy as np
from scipy.stats.qmc import LatinHypercube
from torch import Tensor

from botorch_mambo._space.box import Box
from botorch_mambo._space.constraints.feasible_set import FeasibleSet
from botorch_mambo._space.constraints.walk import spread

_REJECTION_ROUNDS = 40


class Space:
    """Points are arrays as in `Box`; unit points are tensors like `like`.

    The cube has a column for each free input, and for a `Choice` one for each option.

    Attributes:
        feasible_set: The constraints, if there are any.
        unit_inputs: The input that each unit column belongs to.
        unit_integer, unit_one_hot: Masks of the unit columns.
        unit_steps: The distance between an integer column's values, and 0 for other columns.
            On a log scale it is the widest, between the two lowest; see `steps_at`.
        one_hot_groups: The unit columns of each `Choice`.
    """

    def __init__(self, box: Box, constraints: Any = ()) -> None:
        self.box, self.dim, self.like = box, box.dim, box.like
        unconstrained = constraints is None or (
            isinstance(constraints, list | tuple) and not constraints
        )
        self.feasible_set = None if unconstrained else FeasibleSet(box, constraints)
        self._kept = box.free[box.column_inputs]
        self.unit_inputs = inputs = box.column_inputs[self._kept]
        self.unit_dim = len(inputs)
        self.unit_integer, self.unit_one_hot = box.integer[inputs], box.categorical[inputs]
        self.unit_steps = self.steps_at(box.low)
        self.one_hot_groups = [np.flatnonzero(inputs == i) for i in box.choices if box.free[i]]

    def steps_at(self, x: np.ndarray) -> np.ndarray:
        """For each integer column, the unit distance from a point to the next whole number."""
        gaps = self.box.shares(x + self.box.integer) - self.box.shares(x)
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
        return self.box.at(shares)

    def from_unit(self, unit: Tensor) -> np.ndarray:
        """Points that can be evaluated, at or near the rows of `unit`."""
        wanted = self._unrounded(unit)
        return (
            self.box.rounded(wanted)
            if self.feasible_set is None
            else self.feasible_set.repair(wanted)
        )

    def snap(self, unit: Tensor) -> Tensor:
        """Move the rows to where they can be evaluated. What needs no move is left as it is."""
        unit = unit.clamp(0, 1)
        if self.feasible_set is None and not self.box.discrete.any():
            return unit
        wanted = self._unrounded(unit)
        rounded = self.box.rounded(wanted)
        X = rounded if self.feasible_set is None else self.feasible_set.repair(wanted)
        moved = (self.box.discrete | (rounded != X))[:, self.unit_inputs]
        return self.to_unit(X).where(self.tensor(moved) > 0, unit)

    def contains(self, X: np.ndarray) -> np.ndarray:
        """Which of `n x d` points may be evaluated, and so may be the answer."""
        inside = self.box.contains(X)
        if self.feasible_set is not None:
            inside[inside] = self.feasible_set.holds(X[inside])
        return inside

    def agrees_with_fixed(self, X: np.ndarray) -> np.ndarray:
        """Which points have every fixed input at its value. The cube cannot show the others'."""
        return (self.box.low == X)[..., ~self.box.free].all(-1)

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
