"""SciPy's constraints on the inputs, as rows whose excess must be at most, or exactly, zero."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
from botorch.exceptions.warnings import BotorchWarning
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from botorch_mambo._arguments import as_floats
from botorch_mambo._space.box import Box
from botorch_mambo._space.choice import Choice

_SAMPLE_SIZE = 9
_NUDGE = 1e-7
_ROUNDING_FLOOR = 1e-6  # With nine digits allowed, this leaves float64's fifteen.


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
    """One function of a point, which gets an array in the order of `bounds`.

    Attributes:
        given: The user's dict, or the arguments of their `NonlinearConstraint`.
    """

    def __init__(self, given: NonlinearConstraint | Mapping[str, Any], box: Box) -> None:
        constraint = _from_dict(given) if isinstance(given, Mapping) else given
        self._function: Callable[[np.ndarray], Any] = constraint.fun
        self._jacobian = constraint.jac if callable(constraint.jac) else None
        self._box, middle = box, box.rounded(box.at(np.full((1, box.dim), 0.5)))
        try:
            size = self._values(middle).shape[1]
        except Exception as error:
            error.add_note(
                "A function in `constraints` gets a 1-D array, in the order of `bounds`, and must "
                "return numbers everywhere inside them."
            )
            raise
        self.sides = Sides.of(constraint.lb, constraint.ub, size)
        arguments = constraint.fun, self.sides.low, self.sides.high, constraint.jac
        self.given = dict(given) if isinstance(given, Mapping) else arguments

    @cached_property
    def _sample(self) -> np.ndarray:
        box = self._box
        return box.rounded(box.at(np.random.default_rng(0).random((_SAMPLE_SIZE, box.dim))))

    @cached_property
    def _typical(self) -> np.ndarray:
        """A usual size of each row's excess."""
        sizes = np.nan_to_num(np.abs(self.excess(self._sample)), posinf=0)
        return np.median(sizes, axis=0)

    def reads(self, i: int) -> bool:
        """Whether the function seems to depend on an input."""
        ends = [self._sample.copy(), self._sample.copy()]
        ends[0][:, i], ends[1][:, i] = self._box.low[i], self._box.high[i]
        return not np.array_equal(self.excess(ends[0]), self.excess(ends[1]), equal_nan=True)

    def holds(self, X: np.ndarray, allowed: float, strictly: bool) -> np.ndarray:
        """Which points miss by no more than the share `allowed` of the sizes involved."""
        equal, limit, excess = self.sides.equal, np.abs(self.sides.limit), self.excess(X)
        slack = np.zeros_like(limit) if strictly else allowed * limit
        held = (excess <= slack)[:, ~equal].all(1)
        if equal.any():
            allowed, miss = max(8 * allowed, 1e-9), np.abs(excess[:, equal])
            size = np.tile((limit + _ROUNDING_FLOOR * self._typical)[equal], (len(X), 1))
            # A limit of zero has no size, so the terms behind it must lend theirs.
            doubtful = held & (miss > allowed * size).any(1)
            size[doubtful] += self._magnitude(X[doubtful], excess[doubtful])[:, equal]
            held &= (miss <= allowed * size).all(1)
        return held

    def _magnitude(self, X: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """About `|slopes| @ |x|`, from two calls with the inputs' last digits changed."""
        box, changes = self._box, []
        for shares in np.random.default_rng(0).uniform(-1, 1, (2, box.dim)):
            nudge = _NUDGE * (shares + np.sign(shares)) * np.abs(X) * ~box.discrete
            outside = (X + nudge < box.low) | (X + nudge > box.high)
            nudged = (X + np.where(outside, -nudge, nudge)).clip(box.low, box.high)
            with np.errstate(invalid="ignore"):
                changes.append(np.abs(self.excess(nudged) - excess) / _NUDGE)
        return np.nan_to_num(changes, posinf=0).max(0)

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


def read_constraints(constraints: Any, box: Box) -> tuple[Linear, list[Nonlinear]]:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    if not all(isinstance(e, LinearConstraint | NonlinearConstraint | Mapping) for e in listed):
        raise TypeError(
            "`constraints` must list SciPy's `LinearConstraint(A, lb, ub)`, "
            "`NonlinearConstraint(fun, lb, ub)` or dicts. To limit an output, use `limits`."
        )
    linear = Linear([each for each in listed if isinstance(each, LinearConstraint)], box.dim)
    nonlinear = [Nonlinear(each, box) for each in listed if not isinstance(each, LinearConstraint)]
    for i, choice in box.choices.items():
        if linear.given[:, i].any():
            lack = "need not be evenly spaced" if choice.ordered else "have no order"
            raise ValueError(
                f"`constraints` weighs {box.names[i]!r}, whose options {lack}. Give it a zero, "
                "make it a range with a `step`, or use a `NonlinearConstraint`."
            )
        if _holds_other_numbers(choice) and any(each.reads(i) for each in nonlinear):
            warnings.warn(
                f"A function in `constraints` reads {box.names[i]!r}, and gets its option's "
                f"position, 0 to {len(choice.options) - 1}, not the number itself. Look that up "
                f"with `options[int(x[{i}])]`.",
                BotorchWarning,
                stacklevel=2,
            )
    return linear, nonlinear


def _holds_other_numbers(choice: Choice) -> bool:
    are_numbers = all(isinstance(option, Real) for option in choice.options)
    return are_numbers and choice.options != tuple(range(len(choice.options)))


def _from_dict(given: Mapping[str, Any]) -> NonlinearConstraint:
    """SciPy's older form, where an inequality is `fun(x) >= 0`."""
    kind, args = str(given.get("type")).lower(), tuple(given.get("args", ()))
    is_known = given.keys() <= {"type", "fun", "jac", "args"} and kind in ("eq", "ineq")
    if not is_known or not callable(given.get("fun")):
        raise ValueError(
            f'`constraints` has the dict {given!r}. As in SciPy, it takes a `type` of "eq" or '
            '"ineq", a function `fun`, and perhaps `jac` and `args`. To limit an output, use '
            "`limits`."
        )
    jacobian = partial(_call, given["jac"], args) if callable(given.get("jac")) else "2-point"
    function = partial(_call, given["fun"], args)
    return NonlinearConstraint(function, 0, 0 if kind == "eq" else np.inf, jacobian)


def _call(function: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    return function(x, *args)
