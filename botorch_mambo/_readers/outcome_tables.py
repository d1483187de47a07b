"""Outcomes in the columns of a table: values, their sems, and other metrics."""

import warnings
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._arguments import is_missing
from botorch_mambo._readers.outcomes import Goal, Outcome, read_estimate
from botorch_mambo._readers.tables import (
    BOOKKEEPING,
    Table,
    failures_in,
    find_column,
    label_key,
    no_such_column,
    numbered_series,
    read_numbers,
    unused_label,
)

_REPLICATION_STEMS = {"", "r", "rep", "repeat", "replicate", "replication", "run", "seed", "trial"}


def are_replications(name: str, labels: Collection[Any], goal: Goal) -> bool:
    """Whether the columns are repeated calls, and not quantities to be read by name."""
    if goal.required or (goal.metric and find_column(name, labels, goal.metric) is not None):
        return False
    if len(labels) == 1:
        return find_column(name, labels, "sem") is None
    if (series := numbered_series(labels)) is None:
        return False
    if series[0].split(" ")[-1] not in _REPLICATION_STEMS:
        warnings.warn(
            f"`{name}` has the columns {list(labels)[:6]}, which were taken as replications. If "
            f"they are, pass `{name}.to_numpy()`; if not, pass the one to optimise.",
            BotorchWarning,
            stacklevel=2,
        )
    return True


def read_calls(
    name: str,
    table: Table,
    wanted: str | None,
    inputs: Collection[str],
    goal: Goal,
    is_added: bool = True,
) -> list[Outcome]:
    """A call for each row of a table. `inputs` are names to avoid.

    In a table that `is_added`, a blank cell was not measured. In one that is told, its call failed.
    """
    usual = {word: unused_label(word, inputs) for word in (*BOOKKEEPING, "sem")}
    named = wanted or goal.metric
    choices = [named, f"{named}_mean"] if named else []
    if not wanted:
        choices += [word for word in (usual["value"], "mean") if word not in goal.required]
    label = find_column(name, table, *choices)
    if label is None:
        fix = "Pass the values, or the name of their column, as `Y`"
        if name != "X":
            fix = f"Pass the one column to optimise or, for replications, `{name}.to_numpy()`"
        raise no_such_column(name, table, choices[0], fix) if table else ValueError(f"{fix}.")
    stem = label_key(label).removesuffix(" mean")
    # In a history, the plain `sem` belongs to `value`, which may be another metric.
    is_other = bool(goal.metric) and label != usual["value"] and usual["value"] in table
    plain_sem = [] if is_other or usual["sem"] in goal.needed else [usual["sem"]]
    sem_label = find_column(name, table, f"{stem}_sem", *plain_sem)
    if sem_label is None and (sems := _sems_of_summary(name, table, label)) is not None:
        sem_label = usual["sem"]
        table = table | {sem_label: sems}
    estimates = _read_estimates(name, table, label, sem_label)
    taken = {label, sem_label, *usual.values()}
    taken -= {key + end for key in goal.required for end in ("", "_sem")}
    rest = {key: column for key, column in table.items() if key not in taken}
    recorded = _recorded_names(rest, goal) if goal.metric else []
    metrics = read_metrics(name, rest, [*goal.required, *recorded], len(estimates))
    outcomes = [Outcome(*estimate, each) for estimate, each in zip(estimates, metrics, strict=True)]
    if not (is_added and goal.required):
        return outcomes
    further = (find_column(name, rest, key, f"{key}_mean") for key in goal.further_objectives)
    labels = [label, *(each for each in further if each is not None)]
    failed = np.any([failures_in(name, each, table[each]) for each in labels], axis=0)
    return [each if failed[row] else goal.as_added(each) for row, each in enumerate(outcomes)]


def _sems_of_summary(name: str, table: Table, label: Any) -> np.ndarray | None:
    """The standard errors behind a column of means, if `std` and `count` stand beside it."""
    if (key := label_key(label)).split(" ")[-1] != "mean":
        return None
    found = [find_column(name, table, key.removesuffix("mean") + end) for end in ("std", "count")]
    if None in found:
        return None
    deviations, counts = (read_numbers(name, each, table[each]) for each in found)
    return deviations / np.sqrt(counts.clip(1))


def _recorded_names(table: Table, goal: Goal) -> list[str]:
    """The other columns of numbers, less sems and the row numbers that `to_csv` writes."""
    taken = {label_key(name) for name in goal.required}
    taken |= {label_key(f"{label_key(label)}_sem") for label in table}
    return [
        label
        for label, column in table.items()
        if isinstance(label, str)
        and label_key(label) not in taken
        and not label.startswith("Unnamed:")
        and all(isinstance(cell, Real) or is_missing(cell) for cell in column)
    ]


def read_metrics(name: str, table: Table, keys: Any, n: int) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = [{} for _ in range(n)]
    for key in keys:
        if (label := find_column(name, table, key, f"{key}_mean")) is not None:
            estimates = _read_estimates(name, table, label, find_column(name, table, f"{key}_sem"))
            for row, estimate in zip(rows, estimates, strict=True):
                row.update({} if np.isnan(estimate[0]) else {key: estimate})
    return rows


def _read_estimates(
    name: str, table: Table, label: Any, sem_label: Any
) -> list[tuple[float, float]]:
    cells = table[label]
    if not any(isinstance(cell, tuple) for cell in cells):
        cells = read_numbers(name, label, cells).tolist()
        if sem_label is not None:
            cells = zip(
                cells, read_numbers(name, sem_label, table[sem_label]).tolist(), strict=True
            )
    return [read_estimate(f"{name}[{label!r}]", cell) for cell in cells]
