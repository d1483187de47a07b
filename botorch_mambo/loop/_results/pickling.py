"""A result's private parts as plain values: its box, and what its models are made from."""

from contextlib import suppress
from functools import partial

import numpy as np

from botorch_mambo._space.pickling import box_from, box_state
from botorch_mambo._versioned import State
from botorch_mambo.loop._planning.fallbacks import NUMERICAL_FAILURES
from botorch_mambo.loop._results.models import fit_in_user_units, local_model_about


def result_state(attributes: State) -> State:
    """The local model is quick to build, and smaller than the data behind it."""
    state = dict(attributes)
    recipe, make_local_model = (
        dict(state.pop("_make_model").keywords),
        state.pop("_make_local_model"),
    )
    del recipe["box"]
    if "local_model" not in state:
        with suppress(*NUMERICAL_FAILURES):  # The values must be saved all the same.
            state["local_model"] = make_local_model()
    return state | {
        "_box": box_state(state["_box"]),
        "_recipe": recipe | {"X": np.array(recipe["X"])},
    }


def result_attributes(state: State) -> State:
    box, recipe = box_from(state["_box"]), state.pop("_recipe")
    data = recipe["X"], recipe["means"], recipe["noise"]
    make_local_model = partial(local_model_about, state["x"], box, *data, state["direction"])
    return state | {
        "_box": box,
        "_make_model": partial(fit_in_user_units, box=box, **recipe),
        "_make_local_model": (lambda: state["local_model"])
        if "local_model" in state
        else make_local_model,
    }
