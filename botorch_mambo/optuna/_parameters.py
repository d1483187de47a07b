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
# A conditional parameter is all but sure to be left out by one of a study's first eight trials.
_USED_TO_RETIRE, _UNUSED_TO_RETIRE = 8, 3
_ROUNDING_ERROR = 1e-3  # in steps


def search_space_of(trials: Iterable[FrozenTrial]) -> dict[str, BaseDistribution]:
    """Every parameter that has varied. Where a conditional one is not asked for, it has no effect.

    One whose ends are now equal is among them, since earlier trials had other values.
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
    """Such a range is searched by the number of steps from its low end."""
    if isinstance(distribution, CategoricalDistribution):
        return False
    return distribution.step != (1 if isinstance(distribution, IntDistribution) else None)


def input_of(name: str, distribution: Any) -> Input:
    if distribution.single():
        at = coordinate_of(middle_value(distribution), distribution)
        return Input(name, at, at, pinned=True)
    if isinstance(distribution, CategoricalDistribution):
        return Input(name, 0, len(distribution.choices) - 1, unordered=True, listed=True)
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
