"""`Choice`: an input that takes one of several unordered options."""

import re
from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Any

import numpy as np


class Choice:
    """An input that takes one of `options`, which have no order: `Choice("fifo", "lifo")`."""

    def __init__(self, *options: Any) -> None:
        if len(options) == 1 and isinstance(options[0], set | frozenset):
            options = tuple(sorted(options[0], key=repr))  # A set's order differs between runs.
        elif len(options) == 1 and _is_collection(options[0]):
            options = tuple(options[0])
        self.options = options
        labels = [repr(label_of(option)) for option in options]
        if not options or len(set(labels)) < len(labels):
            raise ValueError(
                f"`Choice` got {options!r}; pass one or more options that differ, such as names."
            )

    def __repr__(self) -> str:
        return f"Choice({', '.join(map(repr, self.options))})"


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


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


def option_of(label: Any) -> Any:
    return tuple(map(option_of, label)) if isinstance(label, list) else label
