"""Pickling through a versioned state that names nothing private, so that code is free to move."""

from functools import cached_property
from typing import Any

from botorch_mambo._old_pickles import check_version

PICKLE_VERSION = 1
State = dict[str, Any]


def publish(thing: Any, module: str) -> None:
    """Make pickles know a class or a function as a member of `module`, wherever it is defined."""
    if isinstance(thing, type):
        thing.__wrapped__ = _Definition(thing)  # type: ignore[attr-defined]
    thing.__module__ = module


class _Definition:
    """A `__wrapped__` attribute that leads tools from a published class to its source.

    They look for a class's source in the file of its `__module__`, but first follow `__wrapped__`.
    IPython always does so. `inspect` does not from Python 3.11.9 and 3.12.3 on.
    """

    def __init__(self, published: type) -> None:
        self._published = published
        wanted = ("__module__", "__firstlineno__")
        self._origin = {key: each for key, each in vars(published).items() if key in wanted}

    @cached_property
    def _twin(self) -> type:
        """A subclass, so that it has the same signature."""
        return type(self._published.__name__, (self._published,), self._origin)

    def __get__(self, instance: Any, owner: type) -> type:
        if instance is not None or owner is not self._published:
            raise AttributeError("__wrapped__")  # A subclass has its own source.
        return self._twin


class Versioned:
    """The state is `(version, attributes)`. A class replaces private objects in `_packed`."""

    @staticmethod
    def _packed(attributes: State, /) -> State:
        return attributes

    @staticmethod
    def _unpacked(state: State, /) -> State:
        return state

    @staticmethod
    def _upgraded(attributes: State, /) -> State:
        """Version 1 of the state, from the bare attributes that 0.1 and 0.2 pickled."""
        return attributes

    def __getstate__(self) -> tuple[int, State]:
        return PICKLE_VERSION, self._packed(dict(vars(self)))

    def __setstate__(self, state: Any) -> None:
        version, packed = (1, self._upgraded(dict(state))) if isinstance(state, dict) else state
        check_version(f"`{type(self).__name__}`", version, PICKLE_VERSION)
        vars(self).update(self._unpacked(dict(packed)))
