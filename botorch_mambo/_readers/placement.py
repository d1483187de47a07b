"""Arguments that say where to look: `x0`, `initial_step` and `fixed`."""

from typing import Any

import numpy as np

from botorch_mambo._readers.inputs import by_position, read_lengths
from botorch_mambo._readers.options import position_of
from botorch_mambo._readers.points import read_points
from botorch_mambo._space.box import Box
from botorch_mambo._space.space import Space


def read_starts(x0: Any, space: Space) -> np.ndarray:
    starts = np.empty((0, space.dim)) if x0 is None else read_points("x0", x0, space.box)
    if not space.box.contains(starts).all():
        raise ValueError(
            "`x0` must lie inside `bounds`, with whole numbers where `integer`, and on each `step`."
        )
    if space.feasible_set is not None:
        space.feasible_set.require_a_point(hints=starts)
        if not (held := space.contains(starts)).all():
            raise ValueError(f"Point {held.argmin()} of `x0` breaks `constraints`; correct it.")
    return starts


def read_initial_step(given: Any, starts: np.ndarray, space: Space) -> np.ndarray | None:
    """For each column of the unit cube, a width of at most 1; NaN where none was given."""
    if given is None:
        return None
    if not len(starts):
        raise ValueError("`initial_step` needs `x0`, the point to look around.")
    box = space.box
    lengths = read_lengths("initial_step", given, box.ranges)
    if (wrong := box.categorical & ~np.isnan(lengths)).any():
        raise ValueError(
            f"`initial_step` has {box.names[wrong.argmax()]!r}, whose options have no order; "
            "leave it out, or give it `None`."
        )
    if np.isnan(lengths[box.free]).all():
        raise ValueError("`initial_step` gives no length for an input that is free to change.")
    lengths[box.log_scale] = np.log1p(lengths[box.log_scale] / starts[0, box.log_scale])
    inputs = space.unit_inputs
    return np.minimum(lengths[inputs] / box.width[inputs], 1)


def read_pins(fixed: Any, box: Box) -> np.ndarray | None:
    """A point with NaN for the inputs that `fixed` leaves out; `None` if it leaves out all."""
    values = {} if fixed is None else by_position("fixed", fixed, box.ranges)
    if not values:
        return None
    row = box.by_name(box.low) | {box.names[i]: value for i, value in values.items()}
    for i, value in values.items():
        if i in box.choices and position_of(value, box.choices[i]) < 0:
            raise ValueError(
                f"`fixed` gives {box.names[i]!r} the value {value!r}; use an option of "
                f"{box.choices[i]!r}."
            )
    (x,) = read_points("fixed", [row], box)
    if (wrong := box.rounded(x) != x).any():
        i = int(wrong.argmax())
        spaced = f", in steps of {box.spacing[i]:g}" if box.discrete[i] else ""
        raise ValueError(
            f"`fixed` gives {box.names[i]!r} the value {values[i]!r}; its `bounds` are "
            f"{box.low[i]:g} to {box.high[i]:g}{spaced}."
        )
    return np.where(np.isin(np.arange(box.dim), list(values)), x, np.nan)
