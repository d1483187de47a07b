"""The frame of Optuna's `study.trials_dataframe()`, as a plain table of calls."""

import re
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._readers.options import position_of
from botorch_mambo._readers.tables import (
    Table,
    find_column,
    is_blank,
    label_key,
    plain_text,
    read_numbers,
    unused_label,
)
from botorch_mambo._space.box import Box

_STATES = ["COMPLETE", "FAIL", "PRUNED", "RUNNING", "WAITING"]
_CONSTRAINTS = "system_attrs_constraints"


def is_trials_frame(table: Table, names: Collection[str]) -> bool:
    others = {label: cells for label, cells in table.items() if label not in names}
    return bool(_columns_under("params[ _]", others)) and "state" in map(label_key, table)


def as_calls(
    name: str, table: Table, box: Box | None = None, wanted: Collection[str] | None = None
) -> Table:
    """The finished trials, with each parameter, value, attribute and constraint under its name.

    Args:
        name: The argument that held the frame.
        table: The frame's columns.
        box: The inputs. A parameter that a trial did not ask for is put in the middle of its range.
        wanted: The outputs that the loop will read, or `None` if it reads only the points.
    """
    states, parameters = _states(name, table), _columns_under("params[ _]", table)
    asked = ~np.array([list(map(is_blank, cells)) for cells in parameters.values()], dtype=bool)
    if (lacking := (states == "") & asked.any(0)).any():
        raise ValueError(f"`{name}` has no state in row {lacking.argmax()}; use one of {_STATES}.")
    if pruned := int((states == "PRUNED").sum()):
        _warn(
            f"`{name}` has {pruned} pruned trials, whose values are not final. They are left out."
        )
    is_complete = states == "COMPLETE"
    # A trial can fail before it has asked for all its parameters, and then it has no point.
    has_point = asked.all(0)
    if box is not None:
        parameters = _with_gaps_filled(name, parameters, is_complete, box)
        gaps = [is_gap for _, is_gap in _gaps(name, parameters, box).values()]
        has_point = asked.any(0) & ~np.any(gaps, 0)
    kept = is_complete | ((states == "FAIL") & has_point)
    outputs = _outputs(name, table, is_complete, wanted)
    # A blank output would mean that it was not measured, and an infinite one means a failure.
    for key, cells in outputs.items():
        pairs = zip(cells, states == "FAIL", strict=True)
        outputs[key] = [np.inf if failed and is_blank(cell) else cell for cell, failed in pairs]
    columns = parameters | {unused_label(key, parameters): cells for key, cells in outputs.items()}
    return {
        label: [cell for cell, keep in zip(cells, kept, strict=True) if keep]
        for label, cells in columns.items()
    }


def _warn(message: str) -> None:
    warnings.warn(message, BotorchWarning, stacklevel=3)


def _columns_under(prefix: str, table: Table) -> Table:
    """The columns such as "params_rate" or "Params Rate", by the rest of their labels."""
    pattern = re.compile(rf"\s*{prefix}(.+)", re.IGNORECASE)
    found = ((pattern.fullmatch(str(label)), cells) for label, cells in table.items())
    return {match[1]: cells for match, cells in found if match}


def _states(name: str, table: Table) -> np.ndarray:
    cells = table[find_column(name, table, "state")]
    states = ["" if is_blank(cell) else plain_text(getattr(cell, "name", cell)) for cell in cells]
    for row, state in enumerate(states):
        if state and state.upper() not in _STATES:
            raise ValueError(
                f"`{name}` has the state {state!r} in row {row}; use one of {_STATES}."
            )
    return np.array([state.upper() for state in states], dtype=str)


def _gaps(name: str, parameters: Table, box: Box) -> dict[int, tuple[Any, np.ndarray]]:
    """Each input's label, and the trials that lack it. A blank cell may be the option `None`."""
    gaps = {}
    for i, wanted in enumerate(box.names):
        if (label := find_column(name, parameters, wanted)) is not None:
            choice = box.choices.get(i)
            is_gap = [
                is_blank(cell) and (choice is None or position_of(cell, choice) < 0)
                for cell in parameters[label]
            ]
            gaps[i] = label, np.array(is_gap, dtype=bool)
    return gaps


def _with_gaps_filled(name: str, parameters: Table, is_complete: np.ndarray, box: Box) -> Table:
    """Give a value to each parameter that complete trials can do without, as the sampler does."""
    middle = box.by_name(box.rounded(box.at(np.where(box.categorical, 0, 0.5))))
    filled = dict(parameters)
    for i, (label, is_gap) in _gaps(name, parameters, box).items():
        if not is_gap[is_complete].any():
            continue
        value = middle[box.names[i]]
        filled[label] = [
            value if gap else cell for cell, gap in zip(parameters[label], is_gap, strict=True)
        ]
        others = [cells for other, cells in parameters.items() if other != label]
        if not any(_decides(cells, is_gap, is_complete) for cells in others):
            _warn(
                f"`{name}` has no {label!r} in {is_gap[is_complete].sum()} complete trials, and no "
                f"other parameter shows why. It is taken to have had no effect, and is set to "
                f"{value!r} there. If those trials used a fixed value, fill it in."
            )
    return filled


def _decides(cells: Any, is_gap: np.ndarray, is_complete: np.ndarray) -> bool:
    """Whether a parameter's values tell the complete trials with a gap from those without."""
    without, having = (
        [cell for cell, chosen in zip(cells, rows & is_complete, strict=True) if chosen]
        for rows in (is_gap, ~is_gap)
    )
    if all(isinstance(cell, float | np.floating) and cell % 1 > 0 for cell in without + having):
        return bool(having) and (max(without) < min(having) or min(without) > max(having))
    without_set, having_set = set(map(str, without)), set(map(str, having))
    # Values that all differ would tell any two groups apart.
    has_repeats = len(without_set | having_set) < len(without + having)
    return has_repeats and without_set.isdisjoint(having_set)


def _outputs(
    name: str, table: Table, is_complete: np.ndarray, wanted: Collection[str] | None
) -> Table:
    """An output keeps the frame's own label, such as "values_0", if that label is `wanted`."""
    asked = {label_key(each) for each in wanted or ()}

    def labelled(prefix: str, columns: Table) -> Table:
        return {
            prefix + key if label_key(prefix + key) in asked else key: cells
            for key, cells in columns.items()
        }

    values = _columns_under("values?[ _]", table)
    outputs = labelled("user_attrs_", _columns_under("user[ _]attrs[ _]", table))
    outputs |= labelled("values_" if len(values) > 1 else "value_", values)
    if (label := find_column(name, table, "value")) is not None:
        outputs["value"] = table[label]
    elif len(values) == 1:  # The study has named its one objective.
        (outputs["value"],) = values.values()
    for key, cells in labelled(f"{_CONSTRAINTS}:", _constraints(name, table)).items():
        # A value or an attribute of the same name keeps its column.
        label = f"{_CONSTRAINTS}:{key}" if key in outputs else key
        if label_key(label) in asked:
            outputs[label] = _finite_constraint(cells, is_complete)
        elif wanted is not None and (broken := int((cells[is_complete] > 0).sum())):
            _warn(
                f"{broken} trials of `{name}` break the study's constraint {key!r}, which is not "
                "among `limits`, so one of them may become the answer. To respect it, pass "
                f'`limits={{"{label}": (None, 0)}}`, with `metric="value"` for one objective.'
            )
    return outputs


def _constraints(name: str, table: Table) -> dict[str, np.ndarray]:
    """Those of `set_constraint` by their names, and those of a `constraints_func` by position."""
    columns: Table = {}
    if (label := find_column(name, table, _CONSTRAINTS)) is not None:
        rows = [_listed(cell) for cell in table[label]]
        for i in range(max(map(len, rows), default=0)):
            columns[str(i)] = [row[i] if i < len(row) else np.nan for row in rows]
    columns |= _columns_under("system[ _]attrs[ _]constraints:", table)
    return {key: read_numbers(name, key, cells) for key, cells in columns.items()}


def _listed(cell: Any) -> list[Any]:
    """A cell with several constraints. In a CSV file it has become text, such as "(0.5, -1.0)"."""
    if isinstance(cell, list | tuple | np.ndarray):
        return list(cell)
    if is_blank(cell):
        return []
    return [part for part in str(cell).strip("()[] ").split(",") if part.strip()]


def _finite_constraint(values: np.ndarray, is_complete: np.ndarray) -> np.ndarray:
    """Replace unset and infinite values by finite ones on the same side of the limit.

    Optuna counts a constraint that a complete trial did not set as met.
    """
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    sizes = sizes if len(sizes) else np.ones(1)
    values = np.where(np.isnan(values) & is_complete, -np.median(sizes), values)
    return np.where(np.isinf(values), np.sign(values) * sizes.max(), values)
