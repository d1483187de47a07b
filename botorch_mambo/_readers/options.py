"""Finding the option of a `Choice` that a table's cell stands for."""

import zlib
from typing import Any

import numpy as np

from botorch_mambo._arguments import is_missing
from botorch_mambo._readers.tables import plain_text
from botorch_mambo._space.choice import Choice, label_of

# What pandas reads as an empty cell.
_READ_AS_MISSING = {"none", "null", "na", "n/a", "nan", ""}


def _spelling(value: Any) -> str:
    """What is left of a value after a trip through a spreadsheet."""
    text = plain_text(value)
    try:
        return repr(float(text))
    except ValueError:
        return text


def position_of(cell: Any, choice: Choice) -> int:
    """Which option a table's cell holds. Each value that is no option has a negative number."""
    options, label = choice.options, label_of(cell)
    tests = [
        lambda option: option is cell,
        lambda option: repr(label_of(option)) == repr(label),
        lambda option: _spelling(cell) in (_spelling(option), _spelling(label_of(option))),
        lambda option: isinstance(cell, int | float | np.number) and label_of(option) == label,
        lambda option: is_missing(cell) and _spelling(option) in _READ_AS_MISSING,
    ]
    for test in tests:
        if len(found := [i for i, option in enumerate(options) if test(option)]) == 1:
            return found[0]
    return -1 - zlib.crc32(_spelling(label).encode())
