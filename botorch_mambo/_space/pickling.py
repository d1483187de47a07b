"""A box and its constraints as plain values, with the user's own options and functions."""

from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_mambo._space.box import Box, Ranges
from botorch_mambo._space.space import Space
from botorch_mambo._versioned import State


def box_state(box: Box) -> State:
    """Devices are kept as tensors, so that `map_location` of `torch.load` moves them."""
    gives_tensors = box.presentation() not in ("dict", "array")
    return box.ranges._asdict() | {
        "points_like": box.for_user(box.low[:0]) if gives_tensors else None,
        "like": box.like,
        "integer": np.flatnonzero(box.integer).tolist(),
        "log_scale": np.flatnonzero(box.log_scale).tolist(),
        "step": box.step,
    }


def box_from(state: State) -> Box:
    ranges = Ranges(state["ends"], state["names"], state["choices"], state["gives_dicts"])
    kinds = state["integer"], state["log_scale"], state["step"]
    return Box(ranges, state["points_like"], *kinds, state["like"].device)


def space_state(space: Space) -> State:
    state: State = {"box": box_state(space.box), "linear": None, "nonlinear": []}
    if space.feasible_set is not None:
        linear = space.feasible_set.linear
        state["linear"] = linear.given, linear.sides.low, linear.sides.high
        state["nonlinear"] = [each.given for each in space.feasible_set.nonlinear]
    return state


def space_from(state: State) -> Space:
    constraints: list[Any] = [
        each if isinstance(each, dict) else NonlinearConstraint(*each)
        for each in state["nonlinear"]
    ]
    if state["linear"] is not None and len(state["linear"][0]):
        constraints.append(LinearConstraint(*state["linear"]))
    return Space(box_from(state["box"]), constraints)
