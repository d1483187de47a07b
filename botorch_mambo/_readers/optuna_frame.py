"""The frame of Optuna's `study.trials_dataframe()`, as a plain table of calls."""

import re
import warnings
from collections.abc import Collection

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._readers.tables import (
    Table,
    find_column,
    is_blank,
    label_key,
    plain_text,
    unused_label,
)

_STATES = ["COMPLETE", "FAIL", "PRUNED", "RUNNING", "WAITING"]


def is_trials_frame(table: Table, names: Collection[str]) -> bool:
    others = {label: cells for label, cells in table.items() if label not in names}
    return bool(_under("params", others)) and "state" in map(label_key, table)


def _states(name: str, table: Table) -> np.ndarray:
    cells = table[find_column(name, table, "state")]
    states = ["" if is_blank(cell) else plain_text(getattr(cell, "name", cell)) for cell in cells]
    for row, state in enumerate(states):
        if state and state.upper() not in _STATES:
            raise ValueError(
                f"`{name}` has the state {state!r} in row {row}; use one of {_STATES}."
            )
    return np.array([state.upper() for state in states], dtype=str)


def as_calls(name: str, table: Table) -> Table:
    """The finished trials, with parameters, values and user attributes under their own names."""
    states, parameters = _states(name, table), _under("params", table)
    # A trial can fail before it has all its parameters.
    gaps = np.array([list(map(is_blank, cells)) for cells in parameters.values()], dtype=bool)
    if (lacking := (states == "") & ~gaps.all(0)).any():
        raise ValueError(f"`{name}` has no state in row {lacking.argmax()}; use one of {_STATES}.")
    kept = (states == "COMPLETE") | ((states == "FAIL") & ~gaps.any(0))
    if pruned := int((states == "PRUNED").sum()):
        warnings.warn(
            f"`{name}` has {pruned} pruned trials, whose values are not final. They are left out.",
            BotorchWarning,
            stacklevel=2,
        )
    values = _under("values?", table)
    outcomes = _under("user[ _]attrs", table) | values
    if (label := find_column(name, table, "value")) is not None:
        outcomes["value"] = table[label]
    elif len(values) == 1:  # The study has named its one objective.
        (outcomes["value"],) = values.values()
    columns = parameters | {unused_label(key, parameters): cells for key, cells in outcomes.items()}
    return {
        label: [cell for cell, keep in zip(cells, kept, strict=True) if keep]
        for label, cells in columns.items()
    }


def _under(prefix: str, table: Table) -> Table:
    """The columns such as "params_rate" or "Params Rate", by the rest of their labels."""
    pattern = re.compile(rf"\s*{prefix}[ _](.+)", re.IGNORECASE)
    found = ((pattern.fullmatch(str(label)), cells) for label, cells in table.items())
    return {match[1]: cells for match, cells in found if match}
