"""A result's private parts as plain values: its box, and what its models are made from."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from botorch_mambo._readers.points import read_points
from botorch_mambo._space.pickling import box_from, box_state
from botorch_mambo._versioned import State
from botorch_mambo.loop._planning.fallbacks import NUMERICAL_FAILURES
from botorch_mambo.loop._results.evidence import closing_calls_at
from botorch_mambo.loop._results.models import fit_in_user_units, local_model_about


def result_state(attributes: State) -> State:
    """The local model is quick to build, and smaller than the data behind it."""
    state = dict(attributes)
    recipe, make_local_model = (
        dict(state.pop("_make_model").keywords),
        state.pop("_make_local_model"),
    )
    del recipe["box"]
    for cache in ("_evidence", "_shares"):
        state.pop(cache, None)
    make_reach = state.pop("_make_reach")
    if "_reach" not in state:
        # The user's constraints may not be picklable, so what they allow is saved instead.
        state["_reach"] = _reach_to_save(make_reach, state)
    if "local_model" not in state:
        with suppress(*NUMERICAL_FAILURES):  # The values must be saved all the same.
            state["local_model"] = make_local_model()
    return state | {
        "_box": box_state(state["_box"]),
        "_recipe": recipe | {"X": np.array(recipe["X"])},
    }


def _reach_to_save(make_reach: Callable[[], Any], state: State) -> Any:
    """If the limits cannot be modelled, no input is known to be free to move."""
    try:
        return make_reach()
    except NUMERICAL_FAILURES:
        (x,) = read_points("x", state["x"], state["_box"])
        return [np.array([value, value]) for value in x]


def result_attributes(state: State) -> State:
    box, recipe = box_from(state["_box"]), state.pop("_recipe")
    state = {"_baseline": None, "_reach": None} | state
    if "measured" not in state:  # Version 0.3 did not say.
        fresh = closing_calls_at(state["history"], state["x"])
        state["measured"] = bool(fresh >= 2 or state["sem"] == 0)
    data = recipe["X"], recipe["means"], recipe["noise"]
    make_local_model = partial(local_model_about, state["x"], box, *data, state["direction"])
    return state | {
        "_box": box,
        "_make_reach": lambda: state["_reach"],
        "_make_model": partial(fit_in_user_units, box=box, **recipe),
        "_make_local_model": (lambda: state["local_model"])
        if "local_model" in state
        else make_local_model,
    }
