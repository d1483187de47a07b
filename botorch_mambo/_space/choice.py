"""`Choice`: an input that takes one of several options."""

import re
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Any

import numpy as np

from botorch_mambo._arguments import read_flag
from botorch_mambo._versioned import Versioned


class Choice(Versioned):
    """An input of a dict of `bounds` that takes one of several options.

    Args:
        *options: Any distinct objects, or one collection of them. The objective gets the object.
        ordered: Whether neighbouring options are alike, as sizes and grades are. The search then
            moves along them in the order given.

    Raises:
        ValueError: If there is no option, one is given twice, or ordered options come as a set.

    Example:
        >>> bounds = {"rule": Choice("fifo", "lifo"), "batch": Choice(16, 32, 64, ordered=True)}
        >>> bounds["batch"].options
        (16, 32, 64)
    """

    ordered = False  # Pickles of 0.2 lack it.

    def __init__(self, *options: Any, ordered: bool = False) -> None:
        self.ordered = read_flag("ordered", ordered)
        if len(options) == 1 and isinstance(options[0], set | frozenset):
            if ordered:
                raise ValueError("`Choice` got a set, which has no order; pass a list.")
            options = tuple(sorted(options[0], key=repr))  # A set's order differs between runs.
        elif len(options) == 1 and _is_collection(options[0]):
            options = tuple(options[0])
        self.options = options
        if not options or _has_repeat(options):
            raise ValueError(
                f"`Choice` got {options!r}; pass one or more options that differ, such as names."
            )

    def __repr__(self) -> str:
        return f"Choice({', '.join(map(repr, self.options))}{', ordered=True' * self.ordered})"


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def are_equal(first: Any, second: Any) -> bool:
    """`==`, for objects that may answer it with an array or an error."""
    try:
        return first is second or bool(first == second)
    except (TypeError, ValueError, RuntimeError):
        return False


def _has_repeat(options: tuple[Any, ...]) -> bool:
    """1 and `True` are equal but have two labels, and two lambdas have one label but differ."""
    alike: dict[str, list[Any]] = {}
    for option in options:
        earlier = alike.setdefault(repr(label_of(option)), [])
        if any(are_equal(option, other) for other in earlier):
            return True
        earlier.append(option)
    return False


def label_of(option: Any) -> Any:
    """The option as JSON can hold it, and the same in every process."""
    if isinstance(option, np.generic):
        option = option.item()
    if isinstance(option, Enum):
        return str(option)
    if option is None or isinstance(option, str | int):
        return option
    if isinstance(option, float):
        return option if option == option else None
    if isinstance(option, list | tuple):
        return [label_of(part) for part in option]
    name = getattr(option, "__qualname__", None)
    return name or re.sub(r" at 0x[0-9a-fA-F]+", "", repr(option))


def labels_of(choice: Choice) -> list[Any]:
    """A label for each option. Those that would be the same are numbered."""
    labels = [label_of(option) for option in choice.options]
    counts, numbers = Counter(map(repr, labels)), Counter[str]()
    for i, label in enumerate(labels):
        if counts[key := repr(label)] > 1:
            numbers[key] += 1
            labels[i] = f"{label} #{numbers[key]}"
    return labels


def fingerprint_of(option: Any) -> int:
    """A checksum of an object's attributes or a function's constants, which its label omits."""
    parts = list(getattr(option, "__dict__", {}).items())
    if code := getattr(option, "__code__", None):
        cells = [cell.cell_contents for cell in getattr(option, "__closure__", None) or ()]
        parts += [code.co_names, code.co_consts, getattr(option, "__defaults__", None), cells]
    return zlib.crc32(repr([label_of(option), label_of(parts)]).encode())


def option_of(label: Any) -> Any:
    return tuple(map(option_of, label)) if isinstance(label, list) else label
