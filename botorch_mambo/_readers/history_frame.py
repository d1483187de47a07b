"""Reading back what `history.to_frame()` wrote.

Where two of its columns would share a name, one gains a `_`. Inputs come first, then the
`BOOKKEEPING` columns, then the outputs and texts, and last the `RECORD` columns.
"""

import warnings
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._readers.outcome_tables import read_calls
from botorch_mambo._readers.outcomes import Goal, Outcome, Record
from botorch_mambo._readers.tables import (
    BOOKKEEPING,
    Table,
    find_column,
    is_blank,
    label_key,
    length_of,
    plain_text,
    read_numbers,
    unused_label,
)

RECORD = ("started", "seconds", "seed", "error", "strategy")


def record_label(field: str, taken: Collection[str]) -> str:
    """It has more trailing `_` than any label with the same stem, so a reader can tell which."""
    alike = [label for label in taken if label.rstrip("_") == field]
    return max(alike, key=len) + "_" if alike else field


def is_history_frame(table: Table, inputs: Collection[str]) -> bool:
    """Whether it has most of a history's own columns. The user may have dropped some."""
    labels = set(map(label_key, table))
    return sum(label_key(unused_label(field, inputs)) in labels for field in BOOKKEEPING) >= 4


def read_history_frame(
    table: Table, wanted: str | None, inputs: Collection[str], goal: Goal
) -> list[Outcome]:
    """A call for each row. `table` has the columns other than the `inputs`."""
    own = {field: unused_label(field, inputs) for field in BOOKKEEPING}
    respelled = {find_column("X", table, label): label for label in own.values()}
    table = {respelled.get(label, label): cells for label, cells in table.items()}
    labels = _changed_labels(table, inputs)
    labelled = _relabelled(goal, labels)
    columns = _record_columns(table, {wanted, *labelled.needed})
    outputs = {label: cells for label, cells in table.items() if label not in columns.values()}
    names = {label: name for name, label in labels.items()}
    outcomes = [
        each._replace(metrics={names.get(key, key): pair for key, pair in each.metrics.items()})
        for each in read_calls("X", outputs, wanted, inputs, labelled)
    ]
    blanks = [None] * length_of(table)
    stage, value = own["stage"], own["value"]
    texts = {
        names.get(label, str(label)): list(cells)
        for label, cells in outputs.items()
        if label not in own.values() and _holds_text(label, cells)
    }
    starts, seconds, errors = (
        list(table.get(columns.get(field), blanks)) for field in ("started", "seconds", "error")
    )
    stages, values = list(table.get(stage, blanks)), list(table.get(value, blanks))
    moments = _start_times(starts)
    calls = []
    for row, outcome in enumerate(outcomes):
        error = None if is_blank(errors[row]) else str(errors[row])
        returned = {
            name: str(cells[row]) for name, cells in texts.items() if not is_blank(cells[row])
        }
        record = Record(moments[row], _number(seconds[row]), error, returned)
        was_called = not is_blank(stages[row]) and plain_text(stages[row]) != "added"
        has_failed = error is not None or (was_called and is_blank(values[row]))
        is_partial = outcome.is_partial and not has_failed
        calls.append(outcome._replace(record=record, is_partial=is_partial))
    return calls


def by_output_name(table: Table, inputs: Collection[str]) -> Table:
    """The columns of the outputs and their sems, under the outputs' own names."""
    own = {unused_label(field, inputs) for field in BOOKKEEPING}
    names = {
        label + end: name + end
        for name, label in _changed_labels(table, inputs).items()
        for end in ("", "_sem")
    }
    return {names.get(label, label): cells for label, cells in table.items() if label not in own}


def _changed_labels(table: Table, inputs: Collection[str]) -> dict[str, str]:
    """For each name that an output cannot have as its label, the label that it gets."""
    taken = {*inputs, *(unused_label(field, inputs) for field in BOOKKEEPING)}
    labels = {name: unused_label(name, taken) for name in sorted(taken, key=len, reverse=True)}
    return labels | ({"sem": "sem_"} if "sem_" in table and "sem" not in taken else {})


def _relabelled(goal: Goal, labels: dict[str, str]) -> Goal:
    """The goal, with each output known by the label of its column."""
    return replace(
        goal,
        metric=goal.metric and labels.get(goal.metric, goal.metric),
        limited=tuple(labels.get(name, name) for name in goal.limited),
        objectives={labels.get(name, name): way for name, way in goal.objectives.items()},
    )


def _record_columns(table: Table, needed: Collection[str | None]) -> dict[str, Any]:
    """The label of each `RECORD` field, unless the run reads that column as an output."""
    found = {}
    for field in RECORD:
        if alike := [label for label in table if label_key(label).rstrip() == field]:
            found[field] = max(alike, key=lambda label: len(label_key(label)))
    if len(found) < len(RECORD) - 1:  # A frame of version 0.3 may have metrics of these names.
        return {}
    return {field: label for field, label in found.items() if label not in needed}


def _holds_text(label: Any, cells: Any) -> bool:
    try:
        read_numbers("X", label, cells)
    except ValueError:
        return all(isinstance(cell, str) or is_blank(cell) for cell in cells)
    return False


def _number(cell: Any) -> float:
    """The search does not read the record, so a cell that is unreadable counts as unknown."""
    with suppress(TypeError, ValueError):
        return float(cell)
    return np.nan


def _start_times(cells: list[Any]) -> list[float]:
    moments = list(map(_posix_time, cells))
    given = (not (is_blank(cell) or str(cell) == "NaT") for cell in cells)
    if (is_unread := np.isnan(moments) & np.fromiter(given, bool)).any():
        warnings.warn(
            f"`X` has the start time {cells[is_unread.argmax()]!r}, which is not in ISO format. "
            "Such times are left out; to keep them, convert the column with `pd.to_datetime`.",
            BotorchWarning,
            stacklevel=2,
        )
    return moments


def _posix_time(cell: Any) -> float:
    with suppress(TypeError, ValueError):
        moment = datetime.fromisoformat(str(cell).strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return np.nan
