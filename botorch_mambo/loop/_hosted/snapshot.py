"""A snapshot's format: a compressed `.npz` file, as text."""

import base64
import io
import json
import zlib
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

FORMAT_VERSION = 2  # Format 2 names the strategies, in the orders and in the state.
UNREADABLE = (
    BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    LookupError,
    ValueError,
    TypeError,
    RuntimeError,
)
_STATE_PREFIX = "search."


class Snapshot(NamedTuple):
    """What a hosted loop stores, beside what the host's trials hold.

    Attributes:
        journal: The order in which the trials were entered, since the search counts by position.
        unanswered: The points that no finished trial holds. All others are read from the host.
        state: The state of the planner.
    """

    journal: dict[str, Any]
    unanswered: np.ndarray
    state: dict[str, np.ndarray]

    def to_text(self) -> str:
        arrays: dict[str, Any] = {_STATE_PREFIX + name: each for name, each in self.state.items()}
        journal = json.dumps({"format": FORMAT_VERSION} | self.journal)
        arrays["journal"] = np.frombuffer(journal.encode(), np.uint8)
        np.savez_compressed(buffer := io.BytesIO(), unanswered=self.unanswered, **arrays)
        return base64.b64encode(buffer.getvalue()).decode()

    @classmethod
    def from_text(cls, text: str) -> "Snapshot":
        arrays = dict(np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False))
        journal = json.loads(arrays["journal"].tobytes())
        if journal["format"] > FORMAT_VERSION:
            raise ValueError("a newer botorch_mambo wrote it")
        state = {
            name.removeprefix(_STATE_PREFIX): array
            for name, array in arrays.items()
            if name.startswith(_STATE_PREFIX)
        }
        return cls(journal, arrays["unanswered"], state)
