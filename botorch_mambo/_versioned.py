"""Pickling through a versioned state that names nothing private, so that code is free to move."""

from typing import Any

from botorch_mambo._old_pickles import check_version

PICKLE_VERSION = 1
State = dict[str, Any]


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
