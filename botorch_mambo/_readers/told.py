"""Reading what `tell` is given: some or all of the outcomes of one request."""

import warnings
from collections.abc import Mapping
from typing import Any

from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._arguments import as_floats
from botorch_mambo._readers.outcome_tables import are_replications, read_calls
from botorch_mambo._readers.outcomes import Goal, Outcome, could_be_estimate
from botorch_mambo._readers.tables import as_table, is_frame, is_labelled_series


def read_told(values: Any, goal: Goal, lacking: int, expects_sems: bool) -> list[Outcome]:
    """The outcomes given to `tell` for a request that lacks this many."""
    table = as_table("values", values) if is_frame(values) else None
    if table and not are_replications("values", table, goal):
        outcomes = read_calls("values", table, None, (), goal, is_added=False)
        for outcome in outcomes:
            goal.require_keys("values", outcome)
    else:
        listed = _listed(values, goal, lacking, expects_sems)
        outcomes = [goal.read("values", value) for value in listed]
    if not 0 < len(outcomes) <= lacking:
        raise ValueError(
            f"`values` has {len(outcomes)} numbers; this request takes 1 to {lacking}."
        )
    return outcomes


def _listed(values: Any, goal: Goal, lacking: int, expects_sems: bool) -> Any:
    """An entry for each call."""
    is_one_call = is_labelled_series(values) and not are_replications("values", values.index, goal)
    is_record = isinstance(values, tuple) and goal.metric in getattr(values, "_fields", ())
    is_pair = isinstance(values, tuple) and len(values) == 2
    if is_one_call or is_record or isinstance(values, Mapping) or (is_pair and lacking == 1):
        return [values]
    if could_be_estimate(values):
        if expects_sems:
            return [values]
        warnings.warn(
            "`values` is a tuple of two numbers, and was taken as two replications. Write "
            "[a, b] for that, or [(mean, sem)] for one call with its standard error.",
            BotorchWarning,
            stacklevel=4,
        )
    if isinstance(values, list | tuple):
        return values
    array = as_floats("values", values)
    if array.squeeze().ndim > 1:
        raise ValueError(
            f"`values` has shape {array.shape}; give one number for each call, or a list of "
            "(mean, sem) tuples."
        )
    return array.ravel()
