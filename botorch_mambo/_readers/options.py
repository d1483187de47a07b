"""Finding the option of a `Choice` that a table's cell stands for."""

import zlib
from typing import Any

import numpy as np

from botorch_mambo._arguments import is_missing
from botorch_mambo._readers.tables import plain_text
from botorch_mambo._space.choice import Choice, are_equal, label_of, labels_of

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
    options, label = list(zip(choice.options, labels_of(choice), strict=True)), label_of(cell)
    is_number = isinstance(cell, int | float | np.number)
    tests = [
        lambda option, own: option is cell,
        lambda option, own: repr(own) == repr(label),
        lambda option, own: _spelling(cell) in (_spelling(option), _spelling(own)),
        lambda option, own: own == label if is_number else are_equal(option, cell),
        lambda option, own: is_missing(cell) and _spelling(option) in _READ_AS_MISSING,
    ]
    for test in tests:
        if len(found := [i for i, pair in enumerate(options) if test(*pair)]) == 1:
            return found[0]
    return -1 - zlib.crc32(_spelling(label).encode())
