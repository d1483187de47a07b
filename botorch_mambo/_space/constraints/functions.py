"""SciPy's constraints on the inputs, as rows whose excess must be at most, or exactly, zero."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from botorch_mambo._arguments import as_floats


@dataclass(frozen=True)
class Sides:
    """`low <= value <= high` as rows `sign * value[source] <= limit`, some of them equalities."""

    low: np.ndarray
    high: np.ndarray
    source: np.ndarray
    sign: np.ndarray
    limit: np.ndarray
    equal: np.ndarray

    @classmethod
    def of(cls, low: Any, high: Any, size: int) -> "Sides":
        try:
            low, high = (np.broadcast_to(as_floats("limits", end), size) for end in (low, high))
        except ValueError:
            raise ValueError(
                f"`constraints` has one with {size} values; give it as many `lb` and `ub`, or one."
            ) from None
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise ValueError(
                "`constraints` has one that no point can meet; make `lb` at most `ub`, "
                "and write an open end as -np.inf or np.inf."
            )
        above, below = np.flatnonzero(high < np.inf), np.flatnonzero((low > -np.inf) & (low < high))
        source = np.concatenate([above, below])
        sign = np.repeat([1.0, -1.0], [len(above), len(below)])
        limit = np.concatenate([high[above], -low[below]])
        return cls(low, high, source, sign, limit, (low == high)[source])

    def description(self) -> list[list[float | None]]:
        ends = self.low.tolist(), self.high.tolist()
        return [[value if np.isfinite(value) else None for value in end] for end in ends]


def _dense(matrix: Any) -> np.ndarray:
    return np.atleast_2d(as_floats("constraints", matrix.toarray() if issparse(matrix) else matrix))


class Linear:
    """All the linear constraints, as `matrix @ x <= sides.limit`."""

    def __init__(self, constraints: list[LinearConstraint], dim: int) -> None:
        blocks = [_dense(constraint.A) for constraint in constraints]
        for block in blocks:
            if block.shape[1] != dim or not np.isfinite(block).all():
                raise ValueError(
                    f"`constraints` has a matrix of shape {block.shape}; it needs finite numbers "
                    f"in a column for each of the {dim} inputs, in the order of `bounds`."
                )
        self.given = np.concatenate([np.empty((0, dim)), *blocks])
        low = np.concatenate([[], *(constraint.lb for constraint in constraints)])
        high = np.concatenate([[], *(constraint.ub for constraint in constraints)])
        self.sides = Sides.of(low, high, len(self.given))
        self.matrix = self.sides.sign[:, None] * self.given[self.sides.source]

    def excess(self, X: np.ndarray) -> np.ndarray:
        return X @ self.matrix.T - self.sides.limit

    def magnitude(self, X: np.ndarray) -> np.ndarray:
        """The size of the terms in each row, which sets its rounding error."""
        return np.abs(X) @ np.abs(self.matrix).T + np.abs(self.sides.limit)


class Nonlinear:
    """One function of a point, which gets an array in the order of `bounds`."""

    def __init__(self, constraint: NonlinearConstraint, probe: np.ndarray) -> None:
        self._function: Callable[[np.ndarray], Any] = constraint.fun
        self._jacobian = constraint.jac if callable(constraint.jac) else None
        try:
            size = self._values(probe[None]).shape[1]
        except Exception as error:
            error.add_note(
                "A function in `constraints` gets a 1-D array, in the order of `bounds`, and must "
                "return numbers everywhere inside them."
            )
            raise
        self.sides = Sides.of(constraint.lb, constraint.ub, size)

    def _values(self, X: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = [self._function(x) for x in X.copy()]
        return as_floats("constraints", values).reshape(len(X), -1)

    def excess(self, X: np.ndarray) -> np.ndarray:
        if not len(X):
            return np.empty((0, len(self.sides.limit)))
        return self.sides.sign * self._values(X)[:, self.sides.source] - self.sides.limit

    def slopes(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The excess's Jacobian, from the user or by these steps; a step of zero gives zero."""
        if self._jacobian is not None:
            return self.sides.sign[:, None] * _dense(self._jacobian(x.copy()))[self.sides.source]
        moved = np.flatnonzero(steps)
        X = np.tile(x, (len(moved) + 1, 1))
        X[np.arange(len(moved)), moved] += steps[moved]
        excess, slopes = self.excess(X), np.zeros((len(self.sides.limit), len(x)))
        with np.errstate(invalid="ignore"):
            slopes[:, moved] = (excess[:-1] - excess[-1]).T / steps[moved]
        return slopes


def read_constraints(constraints: Any, probe: np.ndarray) -> tuple[Linear, list[Nonlinear]]:
    """`probe` is any point inside the bounds."""
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    if not all(isinstance(each, LinearConstraint | NonlinearConstraint) for each in listed):
        raise TypeError(
            "`constraints` must list SciPy's `LinearConstraint(A, lb, ub)` or "
            "`NonlinearConstraint(fun, lb, ub)`. To limit an output, use `limits`."
        )
    linear = Linear([each for each in listed if isinstance(each, LinearConstraint)], len(probe))
    others = [each for each in listed if isinstance(each, NonlinearConstraint)]
    return linear, [Nonlinear(each, probe) for each in others]
