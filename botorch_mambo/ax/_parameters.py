"""Ax's parameters as the loop's inputs. A choice is known by the position of its value."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from ax.core.parameter import ChoiceParameter, FixedParameter, RangeParameter

from botorch_mambo._readers.options import position_of
from botorch_mambo._space.choice import Choice
from botorch_mambo.loop._hosted import Input

# In gaps between values. Ax lays steps with `arange`, so a typed 0.3 is not quite one of them.
_ROUNDING_ERROR = 1e-4


class InexpressibleError(Exception):
    """The loop cannot take this experiment."""


def _options(parameter: Any) -> list[Any]:
    return [parameter.value] if isinstance(parameter, FixedParameter) else parameter.values


def _is_numeric_choice(parameter: Any) -> bool:
    return isinstance(parameter, ChoiceParameter) and parameter.is_numeric


def input_of(parameter: Any) -> Input:
    name = parameter.name
    if parameter.is_fidelity or getattr(parameter, "is_task", False):
        raise InexpressibleError
    if parameter.is_disabled:
        at = coordinate_of(parameter.default_value, parameter)
        return Input(name, at, at)
    if isinstance(parameter, FixedParameter):
        return Input(name, 0, 0, integer=True)
    if isinstance(parameter, ChoiceParameter):
        ordered, last = parameter.is_ordered, len(parameter.values) - 1
        listed = not (ordered and parameter.is_numeric)
        return Input(name, 0, last, integer=ordered, unordered=not ordered, listed=listed)
    if parameter.logit_scale:
        raise InexpressibleError
    whole, low, high = parameter.python_type is int, float(parameter.lower), float(parameter.upper)
    step = 0.0 if whole or parameter.digits is None else float(f"1e{-parameter.digits}")
    if step <= 1e-14 * max(abs(low), abs(high)):  # Floats cannot resolve so small a step.
        step = 0.0
    return Input(name, low, high, whole, parameter.log_scale, step=step)


def coordinate_of(value: Any, parameter: Any) -> float:
    """Where the loop has a value, which may be outside the space. NaN if it has no place."""
    value = parameter.backfill_value if value is None else value
    if isinstance(parameter, RangeParameter):
        has_place = isinstance(value, Real) and not (parameter.log_scale and value <= 0)
        return float(value) if has_place else np.nan
    if value in (options := _options(parameter)):
        return float(options.index(value))
    if _is_numeric_choice(parameter) and isinstance(value, Real) and np.isfinite(float(value)):
        order = np.argsort(options)
        rank = _rank_of(float(value), np.array(options, dtype=float)[order])
        if abs(rank - (nearest := round(rank))) < _ROUNDING_ERROR and 0 <= nearest < len(order):
            return float(order[nearest])
        if parameter.is_ordered:
            return rank
    if _is_numeric_choice(parameter) and parameter.is_ordered:
        return np.nan
    return position_of(value, Choice(options))


def _rank_of(value: float, values: np.ndarray) -> float:
    """Between those of its neighbours among the sorted `values`, or beyond the ends."""
    above = int(np.clip(np.searchsorted(values, value), 1, len(values) - 1))
    return float(above - (values[above] - value) / (values[above] - values[above - 1]))


def value_at(coordinate: float, parameter: Any) -> Any:
    if isinstance(parameter, RangeParameter):
        return parameter.cast(coordinate)
    return _options(parameter)[int(coordinate)]


def _as_listed(value: Any, parameter: Any) -> Any:
    """Ax's own value, in place of one that differs from it by rounding."""
    if _is_numeric_choice(parameter):
        at = coordinate_of(value, parameter)
        if at in range(len(parameter.values)):
            return value_at(at, parameter)
    return value


def is_allowed(value: Any, parameter: Any) -> bool:
    """Whether the search could itself give the parameter this value."""
    if parameter.is_disabled:
        return value == parameter.default_value
    if isinstance(parameter, RangeParameter):
        is_number = isinstance(value, Real) and parameter.lower <= float(value) <= parameter.upper
        return is_number and parameter.cast(value) == value
    return _as_listed(value, parameter) in _options(parameter)


def is_inside(values: Mapping[str, Any], space: Any) -> bool:
    listed = {name: _as_listed(each, space.parameters.get(name)) for name, each in values.items()}
    return space.check_membership(listed)
