"""Tables with named columns, as pandas holds them and as spreadsheets leave them."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from botorch_mambo._arguments import as_floats, is_missing

Table = dict[Any, Any]

# The columns of a history's frame that are no input or metric.
BOOKKEEPING = ("request", "stage", "point", "value", "best", "best_sem")
_NOT_MEASURED = {"", "-", "na", "n/a", "#n/a", "nan", "none", "null", "<na>"}
_FAILED = {"error", "fail", "failed", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and getattr(value, "ndim", 0) == 1


def is_labelled_series(value: Any) -> bool:
    """Whether it is a series by name, such as one row of a frame."""
    return is_series(value) and len(value) > 0 and all(isinstance(key, str) for key in value.index)


def numbered_series(labels: Iterable[Any]) -> tuple[str, list[int]] | None:
    """The stem and the numbers of labels such as "rep 1", "rep 2"; else `None`."""
    parts = [re.fullmatch(r"(\D*?)[ #.-]*(\d+)", label_key(label)) for label in labels]
    found = [part for part in parts if part]
    if len(found) < len(parts) or len({part[1] for part in found}) != 1:
        return None
    return found[0][1], [int(part[2]) for part in found]


def _flat(label: Any) -> Any:
    """("cost", "sem"), as `agg` labels a column, is "cost_sem"."""
    if not isinstance(label, tuple):
        return label
    return "_".join(str(part) for part in label if part != "")


def as_table(name: str, value: Any) -> Table | None:
    """The columns of a frame, a structured array, a dict or a list of dicts; else `None`."""
    if is_frame(value):
        if value.columns.has_duplicates:
            twice = value.columns[value.columns.duplicated()][0]
            raise ValueError(f"`{name}` has two columns named {twice!r}; drop or rename one.")
        return {_flat(label): column.to_numpy() for label, column in value.items()}
    if fields := getattr(getattr(value, "dtype", None), "names", None):
        return {field: np.atleast_1d(value[field]) for field in fields}
    if isinstance(value, Mapping):
        if not value or not all(is_column(column) for column in value.values()):
            return {label: [cell] for label, cell in value.items()}
        if len({len(column) for column in value.values()}) > 1:
            raise ValueError(f"`{name}` has columns of different lengths; make them equal.")
        indexes = [column.index for column in value.values() if is_series(column)]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise ValueError(
                f"`{name}` holds series whose indexes differ. To pair their rows by label, pass "
                f"`pd.DataFrame({name})`."
            )
        return dict(value)
    listed = value if isinstance(value, list | tuple) else ()
    if listed and all(isinstance(row, Mapping) or is_labelled_series(row) for row in listed):
        rows = [dict(row) for row in listed]
        labels = dict.fromkeys(label for row in rows for label in row)
        return {label: [row.get(label) for row in rows] for label in labels}
    return None


def is_column(value: Any) -> bool:
    return isinstance(value, list) or getattr(value, "ndim", 0) == 1


def length_of(table: Table) -> int:
    return len(next(iter(table.values()), ()))


def plain_text(text: Any) -> str:
    """Without the case, spaces and byte-order mark that a spreadsheet may add."""
    text = unicodedata.normalize("NFKC", str(text)).replace("\ufeff", "")
    return " ".join(text.split()).casefold()


def label_key(label: Any) -> str:
    """The same for "cost_sem" and "Cost Sem"."""
    return plain_text(label).replace("_", " ")


def unused_label(label: str, taken: Collection[str]) -> str:
    while label in taken:
        label += "_"
    return label


def find_column(name: str, labels: Iterable[Any], *wanted: str) -> Any:
    """The label that is, or is spelled much like, the first of `wanted` to occur; else `None`."""
    for word in wanted:
        if word in labels:
            return word
        alike = [label for label in labels if label_key(label) == label_key(word)]
        if len(alike) > 1:
            raise ValueError(f"`{name}` has the columns {alike}; keep one, named {word!r}.")
        if alike:
            return alike[0]
    return None


def no_such_column(name: str, table: Table, wanted: str, fix: str) -> ValueError:
    labels = [str(label) for label in table]
    if any(wanted in label and set(label) & set(";\t|,") for label in labels):
        fix = "Its header was not split; read the file with the right `sep`"
    elif len(labels) == 1 or any(label.startswith("Unnamed") for label in labels[1:]):
        fix += ". If the file has lines above its header, read it with `skiprows`"
    shown = ", ".join(map(repr, labels[:12])) + (", ..." if len(labels) > 12 else "")
    return ValueError(f"`{name}` has no column {wanted!r}, only {shown}. {fix}.")


def is_blank(cell: Any) -> bool:
    return is_missing(cell) or (isinstance(cell, str) and not plain_text(cell))


def read_numbers(name: str, label: Any, column: Any) -> np.ndarray:
    """A column as floats. Empty cells and a spreadsheet's error codes become NaN."""
    if getattr(getattr(column, "dtype", None), "kind", "O") not in "biuf":
        column = [_read_cell(name, label, row, cell) for row, cell in enumerate(column)]
    numbers = as_floats(f"{name}[{label!r}]", column)
    if numbers.ndim != 1:
        raise ValueError(f"`{name}[{label!r}]` must hold one number in each row.")
    return numbers


def failures_in(name: str, label: Any, column: Any) -> np.ndarray:
    """Which cells say that a call failed, by a word, an error code or an infinity."""
    cells = [cell[0] if isinstance(cell, tuple) else cell for cell in column]
    worded = [isinstance(cell, str) and plain_text(cell) in _FAILED for cell in cells]
    return np.isinf(read_numbers(name, label, cells)) | np.array(worded, dtype=bool)


def _read_cell(name: str, label: Any, row: int, cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = plain_text(cell).replace("\N{MINUS SIGN}", "-")
    if text in _NOT_MEASURED or text in _FAILED:
        return np.nan
    try:
        return float(text)
    except ValueError:
        fix = "correct it, leave the cell empty, or write 'failed' if the call did"
        if "," in text:  # 1,234 may be either, so do not guess.
            fix = 'read the file with `decimal=","` or with `thousands=","`, as fits'
        raise ValueError(
            f"`{name}` holds {cell!r} in row {row} of column {label!r}, which is no number; {fix}."
        ) from None
