"""Optuna's distributions as the loop's inputs."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial

from botorch_mambo.loop._hosted import Input

_RECENT_USES = 20
_ROUNDING_ERROR = 1e-3  # in steps


def search_space_of(trials: Iterable[FrozenTrial]) -> dict[str, BaseDistribution]:
    """Every parameter seen so far. Where a conditional one is not asked for, it has no effect."""
    uses = defaultdict(list)
    for trial in trials:
        for name, distribution in list(trial.distributions.items()):  # A running trial adds more.
            uses[name].append(distribution)
    space = {name: _range_to_search(uses[name]) for name in sorted(uses)}
    return {name: distribution for name, distribution in space.items() if not distribution.single()}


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
    """Such a range is searched by the number of steps from its low end."""
    if isinstance(distribution, CategoricalDistribution):
        return False
    return distribution.step != (1 if isinstance(distribution, IntDistribution) else None)


def input_of(name: str, distribution: Any) -> Input:
    if isinstance(distribution, CategoricalDistribution):
        return Input(name, 0, len(distribution.choices) - 1, unordered=True)
    if _is_grid(distribution):
        return Input(name, 0, coordinate_of(distribution.high, distribution), integer=True)
    whole = isinstance(distribution, IntDistribution)
    return Input(name, float(distribution.low), float(distribution.high), whole, distribution.log)


def coordinate_of(value: Any, distribution: Any) -> float:
    """Where the loop has a value, which may be out of range. NaN if it has no place."""
    try:
        number = float(distribution.to_internal_repr(value))
    except ValueError:
        return math.nan
    if not (_is_grid(distribution) and math.isfinite(number)):
        return number
    steps = (number - distribution.low) / distribution.step
    return float(round(steps)) if abs(math.remainder(steps, 1)) < _ROUNDING_ERROR else steps


def value_at(coordinate: float, distribution: Any) -> Any:
    if _is_grid(distribution):
        coordinate = min(distribution.low + coordinate * distribution.step, distribution.high)
    return distribution.to_external_repr(coordinate)


def nearest_value(value: float, distribution: FloatDistribution | IntDistribution) -> Any:
    low, high, step = distribution.low, distribution.high, distribution.step
    value = value if step is None else low + round((value - low) / step) * step
    return distribution.to_external_repr(float(min(max(value, low), high)))


def middle_value(distribution: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[0]
    low, high = distribution.low, distribution.high
    middle = math.sqrt(low) * math.sqrt(high) if distribution.log else low / 2 + high / 2
    return nearest_value(middle, distribution)
