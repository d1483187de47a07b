"""Reading `objectives` and `reference`, which ask for a Pareto front."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from botorch_mambo._arguments import check_choice, suggestion

SIGNS = {"minimize": 1, "maximize": -1}
MOST_OBJECTIVES = 4
_EXAMPLE = '{"cost": "minimize", "uptime": "maximize"}'


def read_objectives(objectives: Any) -> dict[str, str]:
    if not isinstance(objectives, Mapping) or not all(isinstance(name, str) for name in objectives):
        raise TypeError(f"`objectives` must map names to directions, as in {_EXAMPLE}.")
    if len(objectives) < 2:
        raise ValueError(
            f"`objectives` has {list(objectives)}, and a front needs two or more. For one, use "
            "`minimize` or `maximize` with `metric`."
        )
    if len(objectives) > MOST_OBJECTIVES:
        raise ValueError(
            f"`objectives` has {len(objectives)} entries; give 2 to {MOST_OBJECTIVES}, and put "
            "the others under `limits`."
        )
    for name, direction in objectives.items():
        check_choice(f"objectives[{name!r}]", direction, SIGNS)
    return dict(objectives)


def read_reference(reference: Any, objectives: Mapping[str, str]) -> dict[str, float | None]:
    """In the order of the objectives, with `None` where it is to be inferred."""
    if reference is None:
        return dict.fromkeys(objectives)
    if not objectives:
        raise ValueError("`reference` belongs to a Pareto front; give `objectives` too.")
    if not isinstance(reference, Mapping):
        raise TypeError(
            f"`reference` must map each of {list(objectives)} to its worst of interest."
        )
    for name in reference:
        if name not in objectives:
            raise ValueError(
                f"`reference` has {name!r}, which is none of the `objectives` {list(objectives)}."
                + suggestion(name, objectives)
            )
    for name in objectives:
        if name not in reference:
            raise ValueError(f"`reference` lacks {name!r}; give a number, or `None` to infer it.")
        value = reference[name]
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (value is None or (is_number and math.isfinite(value))):
            raise ValueError(
                f"`reference[{name!r}]` is {value!r}; give a finite number, or `None` to infer it."
            )
    return {n: None if reference[n] is None else float(reference[n]) for n in objectives}
