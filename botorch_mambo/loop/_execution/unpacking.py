"""Rebuilding on the driver what `on_worker.call_remotely` packed, part by part."""

import pickle
from collections import namedtuple
from contextlib import suppress
from typing import Any


def unpack(message: bytes) -> tuple[Any, BaseException | None, float, float, bool]:
    returned, error, started, seconds, is_fatal = pickle.loads(message)
    return _value(*returned), error and _error(*error), started, seconds, is_fatal


def _loaded(pickled: bytes | None, stand_in: Any = None) -> Any:
    with suppress(Exception):
        return stand_in if pickled is None else pickle.loads(pickled)
    return stand_in


def _value(kind: str, *parts: Any) -> Any:
    if kind == "dict":
        return {key: _value(*part) for key, part in parts[0].items()}
    if kind == "tuple":
        fields, values = parts[0], [_value(*part) for part in parts[1]]
        return namedtuple("Returned", fields, rename=True)(*values) if fields else tuple(values)
    return _loaded(*parts)


def _error(whole: bytes | None, parts: tuple, summary: str, trace: str) -> BaseException:
    error = _loaded(whole)
    if not isinstance(error, BaseException):
        error = RuntimeError(summary)
        with suppress(Exception):
            kind = _loaded(parts[0])
            rebuilt = kind.__new__(kind)
            rebuilt.args = _value(*parts[1])
            vars(rebuilt).update(_value(*parts[2]))
            error = rebuilt
    with suppress(Exception):  # A frozen dataclass takes no note.
        error.add_note(f"On the worker:\n{trace.rstrip()}")
    return error
