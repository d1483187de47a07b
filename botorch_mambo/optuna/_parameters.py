"""Optuna's distributions as the loop's inputs."""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from itertools import pairwise
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState

from botorch_mambo.loop._hosted import Input

_RECENT_USES = 20
# One of a study's first eight trials nearly always leaves out a conditional parameter.
_USED_TO_RETIRE, _UNUSED_TO_RETIRE = 8, 3
_ROUNDING_ERROR = 1e-3  # A value within this share of a step from the grid is on the grid.
_WIDEST, _LARGE_UNIT = 1e308, 2**10


def search_space_of(trials: Iterable[FrozenTrial]) -> dict[str, BaseDistribution]:
    """Every parameter that has varied. Where a conditional one is not asked for, it has no effect.

    A parameter whose ends are now equal is included if earlier trials had other values.
    """
    uses = defaultdict(list)
    for trial in trials:
        for name, distribution in list(trial.distributions.items()):  # A running trial adds more.
            uses[name].append(distribution)
    return {
        name: _range_to_search(each)
        for name, each in sorted(uses.items())
        if not each[-1].single() or any(other != each[-1] for other in each)
    }


def retired_among(names: Iterable[str], trials: Iterable[FrozenTrial]) -> set[str]:
    """The parameters that a long run of trials all asked for, and none since."""
    complete, retired = [t.params for t in trials if t.state == TrialState.COMPLETE], set()
    for name in names:
        if not any(name in params for params in complete[-_UNUSED_TO_RETIRE:]):
            used = [i for i, params in enumerate(complete) if name in params]
            if used and len(used) == used[-1] - used[0] + 1 >= _USED_TO_RETIRE > 2 * used[0]:
                retired.add(name)
    return retired


def held_values(
    names: Iterable[str], searched: Container[str], trials: Sequence[FrozenTrial]
) -> dict[str, Any]:
    """The last value of each parameter that is not `searched`, or whose ends were then equal."""
    users = {name: next((t for t in reversed(trials) if name in t.params), None) for name in names}
    return {
        name: trial.params[name]
        for name, trial in users.items()
        if trial is not None and (name not in searched or trial.distributions[name].single())
    }


def _range_to_search(uses: list[Any]) -> BaseDistribution:
    """The latest range, or, if it keeps changing, one that covers them all."""
    latest = uses[-1]
    changes = sum(a != b for a, b in pairwise(uses[-_RECENT_USES:]))
    if changes <= 1 or isinstance(latest, CategoricalDistribution):
        return latest
    alike = [each for each in uses if type(each) is type(latest) and each.log == latest.log]
    low, high = min(each.low for each in alike), max(each.high for each in alike)
    return type(latest)(low, high, log=latest.log)


def _is_grid(distribution: Any) -> bool:
    """Whether a range has a step. It is then searched by the number of steps from its low end."""
    if isinstance(distribution, CategoricalDistribution):
        return False
    return distribution.step != (1 if isinstance(distribution, IntDistribution) else None)


def _unit(distribution: Any) -> int:
    """The unit in which a range is searched. A width near the largest float would overflow."""
    is_plain = isinstance(distribution, FloatDistribution) and not distribution.log
    return _LARGE_UNIT if is_plain and distribution.high - distribution.low > _WIDEST else 1


def narrowed(distribution: Any) -> Any:
    """The distribution in its `_unit`, so that Optuna's random sampler can draw from it."""
    if (unit := _unit(distribution)) == 1:
        return distribution
    step = distribution.step and distribution.step / unit
    return FloatDistribution(distribution.low / unit, distribution.high / unit, step=step)


def widened(drawn: Any, distribution: Any) -> Any:
    """The value of a draw from `narrowed(distribution)`."""
    if isinstance(distribution, CategoricalDistribution):
        return drawn
    return _within(drawn * _unit(distribution), distribution)


def input_of(name: str, distribution: Any) -> Input:
    if distribution.single():
        at = coordinate_of(middle_value(distribution), distribution)
        return Input(name, at, at, pinned=True)
    if isinstance(distribution, CategoricalDistribution):
        return Input(name, 0, len(distribution.choices) - 1, unordered=True, listed=True)
    low, high = (coordinate_of(end, distribution) for end in (distribution.low, distribution.high))
    if _is_grid(distribution):
        return Input(name, 0, high, integer=True)
    if distribution.log:  # The exponential of the largest float's logarithm can overflow.
        high = min(high, max(_WIDEST, low))
    return Input(name, low, high, isinstance(distribution, IntDistribution), distribution.log)


def coordinate_of(value: Any, distribution: Any) -> float:
    """The loop's coordinate of a value, which may be out of range. NaN if it has none."""
    try:
        number = float(distribution.to_internal_repr(value)) / (unit := _unit(distribution))
    except ValueError:
        return math.nan
    if not (_is_grid(distribution) and math.isfinite(number)):
        return number
    steps = (number - distribution.low / unit) / (distribution.step / unit)
    return float(round(steps)) if abs(math.remainder(steps, 1)) < _ROUNDING_ERROR else steps


def number_at(coordinate: float, distribution: Any) -> float:
    """The inverse of `coordinate_of`, for a range."""
    unit = _unit(distribution)
    if _is_grid(distribution):
        coordinate = distribution.low / unit + coordinate * (distribution.step / unit)
    return coordinate * unit


def value_at(coordinate: float, distribution: Any) -> Any:
    """The value to give a trial."""
    if isinstance(distribution, CategoricalDistribution):
        return distribution.to_external_repr(coordinate)
    return _within(number_at(coordinate, distribution), distribution)


def _within(value: float, distribution: Any) -> Any:
    """The nearest value in the range, of the distribution's type. Optuna does not check this."""
    low, high = distribution.low, distribution.high
    if isinstance(distribution, FloatDistribution):
        return float(min(max(value, low), high))
    # Optuna stores an integer as a float, and beyond 2**53 the float of an end may lie outside.
    first = math.nextafter(float(low), math.inf) if float(low) < low else low
    last = math.nextafter(float(high), -math.inf) if float(high) > high else high
    return min(max(int(min(max(value, first), last)), low), high)


def nearest_value(value: float, distribution: FloatDistribution | IntDistribution) -> Any:
    low, high, step = distribution.low, distribution.high, distribution.step
    value = min(max(value, low), high)
    if step is not None:
        unit = _unit(distribution)
        steps = round((value / unit - low / unit) / (step / unit))
        value = (low / unit + steps * (step / unit)) * unit
    return _within(value, distribution)


def middle_value(distribution: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[0]
    low, high = distribution.low, distribution.high
    middle = math.sqrt(low) * math.sqrt(high) if distribution.log else low / 2 + high / 2
    return nearest_value(middle, distribution)
