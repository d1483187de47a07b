"""Squaring a stored run with the config that it is opened with."""

import copy
import warnings

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._space.space import Space
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ADDED, INITIAL, Ledger
from botorch_mambo.loop._planning.planner import without_models
from botorch_mambo.loop._storage.run_file import refusal
from botorch_mambo.loop._storage.settings import Settings, changeable_of, problem_of
from botorch_mambo.loop._storage.store import Stored

_MAX_SHOWN = 200
_FIX = "Match it, or choose another path and `add` this run's history"
_ARGUMENTS = {"names": "bounds", "choices": "bounds"}


def check_same_problem(config: Config, stored: Stored, path: str) -> None:
    for name, value in problem_of(config).items():
        if (held := stored.settings[name]) != value:
            shown = f" ({held!r})" if len(repr(held)) <= _MAX_SHOWN else ""
            argument = _ARGUMENTS.get(name, name)
            raise refusal(path, f"holds a run with other `{argument}`{shown}. {_FIX}")
    for name, held in stored.settings["fingerprints"].items():
        # An option's attributes may change as it is used, but then not into another's.
        given = config.space.box.fingerprints().get(name, held)
        if any(mark != was and mark in held for mark, was in zip(given, held, strict=True)):
            raise refusal(
                path, f"holds a run with the options of {name!r} in another order. {_FIX}"
            )
    accept_tighter_equalities(config.space, stored)
    # A function cannot be stored, but its verdict on every point is.
    if infeasible_points(config.space, stored.ledger, 0) != stored.settings["infeasible"]:
        raise refusal(path, f"holds a run with other `constraints`. {_FIX}")


def accept_tighter_equalities(space: Space, stored: Stored) -> None:
    settings, feasible_set = stored.settings, space.feasible_set
    if not (settings["loose_equalities"] and feasible_set and feasible_set.has_curved_equality):
        return
    if (found := infeasible_points(space, stored.ledger, 0)) == settings["infeasible"]:
        return
    _warn(
        f"{len(found)} points of the stored run break `constraints`, whose equalities an earlier "
        "version held less exactly. They inform the model, but cannot be the answer."
    )
    settings["infeasible"] = found


def infeasible_points(space: Space, ledger: Ledger, first: int) -> list[int]:
    """The points from `first` on that lie inside the bounds but break a constraint."""
    if space.feasible_set is None:
        return []
    X = ledger.matrix[first:]
    return (first + np.flatnonzero(space.box.contains(X) & ~space.contains(X))).tolist()


def reconcile(config: Config, stored: Stored) -> tuple[Config, Stored, np.ndarray]:
    """The config with the stored seed and design, and the stored run with the config's options.

    The third part holds the points of `x0` that are new to the run, and too late for its design.
    """
    settings, given = dict(stored.settings), changeable_of(config)
    late_starts = _take_starts(config, settings, stored.ledger)
    model_options = given["options"]["model_options"]
    earlier = settings["options"].get("model_options", model_options)
    state = stored.state
    if (earlier or None) != (model_options or None):
        state = without_models(state or {})
    config = copy.copy(config)
    config.seed, config.design_size = settings["seed"], settings["initial_points"]
    config.starts = np.array(settings["x0"]).reshape(-1, config.space.dim)
    settings |= given
    if settings["initial_step"] is not None:
        config.initial_step = np.array(settings["initial_step"], dtype=float)
    return config, Stored(settings, stored.ledger, state), late_starts


def _take_starts(config: Config, settings: Settings, ledger: Ledger) -> np.ndarray:
    """Put new starting points in the stored design while it has room, and return any others."""
    size, wanted, late = settings["initial_points"], config.initial_points, config.starts[:0]
    if wanted is not None and size not in (wanted, max(wanted, len(config.starts))):
        _warn(f"`initial_points` has no effect: the stored run keeps its design of {size}.")
    new = [x for x in config.starts if x.tolist() not in settings["x0"]]
    if new and sum(order.stage == INITIAL for order in ledger.orders) <= len(settings["x0"]):
        settings["x0"] = settings["x0"] + [x.tolist() for x in new]
        settings["initial_points"] = max(size, len(settings["x0"]))
    elif new:
        asked = {ledger.points[o.point].tobytes() for o in ledger.orders if o.stage != ADDED}
        late = np.array([x for x in new if x.tobytes() not in asked]).reshape(-1, late.shape[1])
        if len(late) * config.replications > ledger.remaining(config.budget):
            _warn("`budget` leaves too few calls for the new points of `x0`; raise it.")
    return late


def _warn(message: str) -> None:
    warnings.warn(message, BotorchWarning, stacklevel=7)
