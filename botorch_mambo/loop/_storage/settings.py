"""A run's config as the JSON in its file, and what each format of the file lacks of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from botorch_mambo._readers.outcomes import Goal
from botorch_mambo._space.choice import label_of
from botorch_mambo._space.space import Space
from botorch_mambo.loop._config import Config

Settings = dict[str, Any]

# By format, the entries that it added, with the values that hold for older files.
_ADDED: dict[int, Settings] = {
    2: {
        "names": None,
        "choices": {},
        "constraints": None,
        "metric": None,
        "limits": {},
        "common_seeds": False,
        "points_as": "array",
        "options": {},
        "infeasible": [],
        "slow": False,
    },
    3: {
        "ordered": [],
        "step": None,
        "fingerprints": {},
        "initial_step": None,
        "objectives": None,
        "reference": None,
        # Points once counted as on a nonlinear equality within 8e-9, whatever its units.
        "loose_equalities": True,
    },
}


def upgraded(settings: Settings) -> Settings:
    """The settings of a file of any format, as the newest has them."""
    for added in _ADDED.values():
        settings = added | settings
    return settings


def problem_of(config: Config) -> Settings:
    """The entries that a resumed run must share with the stored one."""
    feasible_set = config.space.feasible_set
    return (
        config.space.box.description()
        | {"constraints": feasible_set and feasible_set.description()}
        | config.goal.description()
        | {"direction": config.direction, "preset": config.preset.name}
        | {"common_seeds": config.common_seeds}
        | ({"seed": config.seed} if config.has_own_seed else {})
    )


def changeable_of(config: Config) -> Settings:
    """The entries that a resumed run replaces."""
    options = config.changeable | {"model_options": config.model_options}
    box = config.space.box
    entries = {"options": _described(options), "points_as": box.presentation()}
    entries |= {"fingerprints": box.fingerprints(), "loose_equalities": False}
    entries["reference"] = dict(config.goal.reference) or None
    if config.initial_step is not None:
        entries["initial_step"] = _described(config.initial_step.tolist())
    return entries


def new_settings(config: Config) -> Settings:
    start = {
        "seed": config.seed,
        "initial_points": config.design_size,
        "x0": config.starts.tolist(),
    }
    return upgraded(problem_of(config) | changeable_of(config) | start)


def goal_of(settings: Settings) -> Goal:
    objectives = settings["objectives"] and dict(settings["objectives"])
    metric = None if objectives else settings["metric"]
    return Goal.of(metric, settings["limits"], objectives, settings["reference"])


def config_of(settings: Settings, space: Space, options: Mapping[str, Any]) -> Config:
    """`space` and `options` may hold objects that the settings could only describe."""
    problem = {name: settings[name] for name in ("direction", "seed", "preset", "common_seeds")}
    return Config(space, goal_of(settings), **problem, **options)


def _described(value: Any) -> Any:
    """An option as JSON. Of a function or an object, only a name can be kept."""
    if isinstance(value, Mapping):
        return {key: _described(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_described(part) for part in value]
    if value is None or isinstance(value, str | int | float | np.generic):
        return label_of(value)
    return {"own": getattr(value, "__qualname__", type(value).__qualname__)}


def is_own(described: Any) -> bool:
    """Whether a described option holds a function or an object, which the file cannot."""
    if isinstance(described, list):
        return any(map(is_own, described))
    return isinstance(described, dict)
