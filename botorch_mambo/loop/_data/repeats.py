"""Telling the rows that a stored run already holds from those that are new to it."""

import warnings
from collections import Counter

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._readers.outcomes import Outcome
from botorch_mambo.loop._data.ledger import Ledger

_DROPPED_BITS = 20


def _key(numbers: np.ndarray | float) -> bytes:
    """Equal for numbers that agree to about ten digits, as they do after a trip through text."""
    bits = np.atleast_1d(np.nan_to_num(numbers, nan=np.inf) + 0.0).view(np.int64)
    return ((bits + (1 << (_DROPPED_BITS - 1))) >> _DROPPED_BITS).tobytes()


class Repeats:
    """Each call that the run held when it was resumed can stand for one that is added again."""

    def __init__(self, ledger: Ledger, held: int) -> None:
        self._ledger, self._held = ledger, held
        self._unmatched: dict[bytes, Counter[bytes]] | None = None

    def _stored(self) -> dict[bytes, Counter[bytes]]:
        if self._unmatched is None:
            ledger, self._unmatched = self._ledger, {}
            for call in ledger.recorded[: self._held]:
                x = ledger.points[ledger.orders[call.order].point]
                value = (
                    call.outputs[ledger.objectives[0]][0] if ledger.is_complete(call) else np.nan
                )
                self._unmatched.setdefault(_key(x), Counter())[_key(value)] += 1
        return self._unmatched

    def new_among(
        self, rows: list[tuple[np.ndarray, list[Outcome]]]
    ) -> list[tuple[np.ndarray, list[Outcome]]]:
        if not self._held:
            return rows
        stored, new, repeated = self._stored(), [], 0
        for x, outcomes in rows:
            values, kept = stored.get(_key(x), Counter()), []
            for outcome in outcomes:
                if values[key := _key(outcome.value)] > 0:
                    values[key] -= 1
                    repeated += 1
                else:
                    kept.append(outcome)
            new += [(x, kept)] if kept else []
        changed = sum(len(kept) for x, kept in new if stored.get(_key(x), Counter()).total())
        if repeated and changed:
            warnings.warn(
                f"`add` passed over {repeated} values that the stored run holds, and took "
                f"{changed} as further replications at points where it holds other values. If "
                "those were corrections, start a new run: a stored value is never replaced.",
                BotorchWarning,
                stacklevel=4,
            )
        return new
