"""The part of the box that meets the constraints, and the way into it from outside."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist

from botorch_mambo._space.box import Box
from botorch_mambo._space.constraints.functions import read_constraints
from botorch_mambo._space.constraints.projection import Rows, project
from botorch_mambo._space.constraints.rounding import Rounding

_LINEARISATIONS = 24
_FRESH_SLOPES_EVERY = 6
_MAX_PROGRAMS = 8
_MAX_ANCHORS = 64
_BISECTIONS = 16
_CHUNK_ENTRIES = 4_000_000
_INFEASIBLE = 2  # a status of `milp`


class FeasibleSet:
    """Works on points in the user's units."""

    def __init__(self, box: Box, constraints: Any) -> None:
        self.box = box
        self._hints = np.empty((0, box.dim))
        self.linear, self.nonlinear = read_constraints(constraints, box)
        parts = [self.linear.sides, *(each.sides for each in self.nonlinear)]
        self.equal = np.concatenate([sides.equal for sides in parts])
        self._rounding = float(np.finfo(box.precision).eps)

    def within(self, box: Box) -> "FeasibleSet":
        """The same constraints, in a part of the box."""
        part = copy.copy(self)
        part.box = box
        vars(part).pop("anchors", None)
        return part

    @property
    def has_curved_equality(self) -> bool:
        return any(each.sides.equal.any() for each in self.nonlinear)

    def description(self) -> dict[str, Any]:
        return {
            "linear": [self.linear.given.tolist(), *self.linear.sides.description()],
            "nonlinear": [each.sides.description() for each in self.nonlinear],
        }

    def holds(self, X: np.ndarray, strictly: bool = False) -> np.ndarray:
        """Which points meet the constraints. Unless `strictly`, they may miss by nine digits."""
        allowed = max(self._rounding, 1e-12 if strictly else 1e-9)
        equal, excess = self.linear.sides.equal, self.linear.excess(X)
        tolerance = np.where(equal | (not strictly), allowed, 4e-16) * self.linear.magnitude(X)
        held = (np.where(equal, np.abs(excess), excess) <= tolerance).all(1)
        for each in self.nonlinear:
            held[held] = each.holds(X[held], allowed, strictly)
        return held

    def repair(self, wanted: np.ndarray) -> np.ndarray:
        """Feasible, representable points near those `wanted`, which are not yet rounded."""
        X, held = self._approach(wanted)
        lost = np.flatnonzero(~held)
        if len(lost) and self.box.gridded.any():
            for i in lost[:_MAX_PROGRAMS]:
                if (x := self._solve_exactly(wanted[i])) is not None and self.holds(x)[0]:
                    X[i], held[i] = x[0], True
        if not held.all():
            X[~held] = self._retreat(wanted[~held], np.concatenate([self.anchors, X[held]]))
        return X

    def _approach(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points after the quick methods, and which of them are then feasible."""
        X = self.box.rounded(wanted)
        held = self.holds(X, strictly=True)
        outside = np.flatnonzero(~held)
        size = max(1, _CHUNK_ENTRIES // (self.box.dim * max(1, len(self.equal))))
        for start in range(0, len(outside), size):
            chunk = outside[start : start + size]
            X[chunk] = self._follow_slopes(X[chunk], wanted[chunk])
            held[chunk] = self.holds(X[chunk])
        return X, held

    def _follow_slopes(self, X: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Project on the constraints' tangents again and again. Linear ones need one round."""
        points, slopes, excess = np.arange(len(X)), self._slopes(X), self._excess(X)
        curved = np.arange(len(self.equal)) >= len(self.linear.matrix)
        for turn in range(1, 1 + (_LINEARISATIONS if self.nonlinear else 2)):
            here = X[points]
            size = (np.abs(slopes) @ np.abs(here)[..., None])[..., 0] + np.abs(excess)
            # A tangent falls short of a convex region, so aim a little beyond it.
            beyond = 0.02 * excess.clip(0) * (curved & ~self.equal)
            margin = np.where(self.equal, 1e-10, max(1e-10, 2 * self._rounding)) * size + beyond
            rows = Rows(slopes, excess, margin, self.equal).moved(wanted - here)
            X[points] = there = self._step(wanted, rows)
            going = ~self.holds(there, strictly=True) & (there != here).any(1)
            if not going.any():
                break
            points, wanted, move = points[going], there[going], (there - here)[going]
            expected = Rows(slopes, excess, margin, self.equal).of(going).moved(move)
            slopes, excess = expected.slopes, self._excess(wanted)
            if self.nonlinear and turn % _FRESH_SLOPES_EVERY == 0:
                slopes = self._slopes(wanted)
            elif self.nonlinear:  # Broyden's update saves a call for every input.
                along = move / (self.box.high - self.box.low + ~self.box.free) ** 2
                along /= (along * move).sum(1, keepdims=True)
                slopes = slopes + ((excess - expected.excess) * curved)[..., None] * along[:, None]
        return X

    def tangents(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the excess at the one point in `X`. An equality gives two inequalities."""
        slopes, excess, equal = self._slopes(X)[0], self._excess(X)[0], self.equal
        return np.vstack([slopes, -slopes[equal]]), np.append(excess, -excess[equal])

    def _excess(self, X: np.ndarray) -> np.ndarray:
        excess = np.hstack([self.linear.excess(X), *(each.excess(X) for each in self.nonlinear)])
        return np.nan_to_num(excess, posinf=0, neginf=0)

    def _slopes(self, X: np.ndarray) -> np.ndarray:
        if not self.nonlinear:
            return self.linear.matrix[None]
        box = self.box
        # Whole steps, as a function of whole numbers may be flat or undefined between them.
        steps = np.where(box.gridded, box.spacing, 1e-7 * box.scale_at(X)) * box.ordered
        steps = np.where(X + steps > box.high, -steps, steps)
        slopes = [
            np.vstack([self.linear.matrix, *(each.slopes(x, step) for each in self.nonlinear)])
            for x, step in zip(X, steps, strict=True)
        ]
        return np.nan_to_num(np.array(slopes), posinf=0, neginf=0)

    def _step(self, X: np.ndarray, rows: Rows) -> np.ndarray:
        """Meet the rows in real numbers, round, and let the real inputs make up for that."""
        box = self.box
        relaxed = project(X, rows, box.scale_at(X), box.low, box.high)
        whole = box.gridded & box.free
        if not whole.any():
            return box.rounded(relaxed)
        rows, found, points = rows.moved(relaxed - X), relaxed.copy(), np.arange(len(X))
        for roam in (False, True):
            start, own = relaxed[points], rows.of(points)
            rounding = Rounding(start, own, box)
            rounding.mend(start, roam)
            if not self.nonlinear:  # A tangent shows more slack than there is.
                rounding.use_slack(X[points])
            near = rounding.X
            scale = box.scale_at(near) * ~whole
            found[points] = near = project(near, own.moved(near - start), scale, box.low, box.high)
            left = own.moved(near - start).excess
            unmet = np.where(own.equal, np.abs(left), left) > own.margin
            points = points[(unmet & own.slopes.any(-1)).any(1)]  # No move mends a flat row.
            if not len(points):
                break
        return box.rounded(found)

    def _solve_exactly(self, wanted: np.ndarray) -> np.ndarray | None:
        """A near point, as one row, that meets the linear constraints in whole numbers."""
        box, sides = self.box, self.linear.sides
        # The solver's tolerances are absolute, so it gets steps or shares, and rows of size one.
        span = box.high - box.low
        unit = np.where(box.gridded, box.spacing, span + ~box.free)
        matrix, offset = self.linear.given * unit * box.free, self.linear.given @ box.low
        size = np.abs(matrix).max(1, initial=0)
        size = np.where(size > 0, size, self.linear.given.any(1) * np.abs(offset))
        size[size == 0] = 1
        same, zeros = sparse.identity(box.dim), np.zeros(box.dim)
        top = np.where(box.gridded, np.rint(span / unit), span / unit)
        target = (wanted - box.low) / unit
        # The second half of the variables holds each input's distance from `wanted`.
        padded = np.hstack([matrix, np.zeros_like(matrix)]) / size[:, None]
        solution = milp(
            np.concatenate([zeros, 1 / top.clip(1)]),
            integrality=np.concatenate([box.gridded, zeros]),
            bounds=Bounds(0, np.append(top, zeros + np.inf)),
            constraints=[
                LinearConstraint(padded, (sides.low - offset) / size, (sides.high - offset) / size),
                LinearConstraint(sparse.hstack([same, -same]), ub=target),
                LinearConstraint(sparse.hstack([same, same]), lb=target),
            ],
            # A limit on nodes, unlike one on time, gives the same answer on every machine.
            options={"mip_rel_gap": 0.5, "node_limit": 2000},
        )
        # The same status also stands for a model that the solver refused.
        if solution.status == _INFEASIBLE and "infeasible" in solution.message:
            raise ValueError(
                "No point inside `bounds` meets the linear `constraints`"
                + (" in whole numbers or steps" if box.gridded.any() else "")
                + "; loosen them, or widen `bounds`."
            )
        if solution.x is None:
            return None
        found = box.low + unit * solution.x[None, : box.dim]
        return self._approach(found.clip(box.low, box.high))[0]

    def _retreat(self, wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
        """From the nearest known feasible point, as far towards each wanted one as is feasible."""
        box = self.box
        start = known[cdist(box.shares(wanted), box.shares(known)).argmin(1)]
        X, reached = start.copy(), np.zeros((len(start), 1))
        for halving in range(1, _BISECTIONS + 1):
            share = reached + 0.5**halving
            trial = box.rounded(start + share * (wanted - start) * box.ordered)
            held = self.holds(trial, strictly=True)
            X[held], reached[held] = trial[held], share[held]
        return X

    def require_a_point(self, hints: np.ndarray) -> None:
        """Raise if the region seems empty. The `hints` are points that may well be feasible."""
        self._hints = hints
        self.anchors  # noqa: B018

    @cached_property
    def anchors(self) -> np.ndarray:
        """Some feasible points. Raises if there seem to be none."""
        box, generator = self.box, np.random.default_rng(0)
        drawn = box.at(generator.random((_MAX_ANCHORS // 2, box.dim)))
        found, held = self._approach(drawn)
        if held.any() and not self.nonlinear:
            return found[held]
        exact = self._solve_exactly(drawn[0]) if len(self.linear.matrix) else None
        # Slopes say nothing about a function that jumps, so try plain luck as well.
        count = min(4096 if held.any() else 32768, _CHUNK_ENTRIES // box.dim)
        lucky = box.rounded(box.at(generator.random((count, box.dim))))
        corners = box.rounded(box.at(np.outer([0.5, 0, 1], np.ones(box.dim))))
        tried = np.concatenate([found[held], lucky, corners, *([] if exact is None else [exact])])
        for points in (tried, self._hints):
            if len(feasible := points[self.holds(points)]):
                return feasible[:_MAX_ANCHORS]
        raise ValueError(
            "No point was found inside `bounds` that meets `constraints`, so the region may be "
            "empty. Loosen them, or give a feasible point as `x0`."
        )
