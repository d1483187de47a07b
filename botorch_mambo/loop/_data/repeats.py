"""Telling the rows that a stored run already holds from those that are new to it."""

import warnings
from collections import defaultdict

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._readers.outcomes import Goal, Outcome, Outputs
from botorch_mambo.loop._data.ledger import Ledger

_DROPPED_BITS = 20
_NO_OUTPUT = "", b""

Rows = list[tuple[np.ndarray, list[Outcome]]]
Keys = dict[str, bytes]  # the key of each output that was measured


def _key(numbers: np.ndarray | float) -> bytes:
    """Equal for numbers that agree to about ten digits, as they do after a trip through text."""
    bits = np.atleast_1d(np.nan_to_num(numbers, nan=np.inf) + 0.0).view(np.int64)
    return ((bits + (1 << (_DROPPED_BITS - 1))) >> _DROPPED_BITS).tobytes()


class _Held:
    """The stored calls at one point that no added row has matched yet."""

    def __init__(self) -> None:
        self.calls: dict[int, Keys] = {}
        self._having: defaultdict[tuple[str, bytes], dict[int, None]] = defaultdict(dict)

    def put(self, number: int, keys: Keys) -> None:
        self.calls[number] = keys
        for entry in keys.items() or [_NO_OUTPUT]:
            self._having[entry][number] = None

    def take(self, keys: Keys, exactly: bool) -> Keys | None:
        """Remove a call with the same outputs or, unless `exactly`, with no different one."""
        for entry in keys.items() or [_NO_OUTPUT]:
            for number in self._having.get(entry, ()):
                held = self.calls[number]
                agrees = all(held.get(name, key) == key for name, key in keys.items())
                if held == keys or (agrees and not exactly):
                    for each in held.items() or [_NO_OUTPUT]:
                        del self._having[each][number]
                    return self.calls.pop(number)
        return None


class Repeats:
    """Each call that the run held when it was resumed can stand for one that is added again.

    Calls are compared by every objective and limit. Other metrics, such as a rank, may change.
    """

    def __init__(self, ledger: Ledger, goal: Goal, held: int) -> None:
        self._ledger, self._goal, self._count = ledger, goal, held
        self._held: defaultdict[bytes, _Held] = defaultdict(_Held)

    def _keys(self, outputs: Outputs) -> Keys:
        values = {name: outputs.get(name, (np.nan,))[0] for name in self._goal.needed}
        return {name: _key(value) for name, value in values.items() if not np.isnan(value)}

    def new_among(self, rows: Rows) -> Rows:
        if not self._count:
            return rows
        ledger, first = self._ledger, self._goal.optimised[0]
        for number, call in enumerate(() if self._held else ledger.recorded[: self._count]):
            x = ledger.points[ledger.orders[call.order].point]
            self._held[_key(x)].put(number, self._keys(call.outputs))
        # Exact matches go first, so that a new row cannot take the call of a repeated one.
        unmatched = [
            [
                each
                for each in outcomes
                if self._held[_key(x)].take(self._keys(each.outputs(first)), True) is None
            ]
            for x, outcomes in rows
        ]
        new = []
        for (x, _), outcomes in zip(rows, unmatched, strict=True):
            parts = (self._new_part(self._held[_key(x)], each) for each in outcomes)
            if kept := [part for part in parts if part is not None]:
                new.append((x, kept))
        repeated = sum(len(outcomes) for _, outcomes in rows) - sum(len(kept) for _, kept in new)
        changed = sum(len(kept) for x, kept in new if self._held[_key(x)].calls)
        if repeated and changed:
            warnings.warn(
                f"`add` passed over {repeated} values that the stored run holds, and took "
                f"{changed} as further replications at points where it holds other values. If "
                "those were corrections, start a new run: a stored value is never replaced.",
                BotorchWarning,
                stacklevel=4,
            )
        return new

    def _new_part(self, held: _Held, outcome: Outcome) -> Outcome | None:
        """All of a new row. Of a stored row whose blanks have been filled in, only those cells."""
        outputs = outcome.outputs(self._goal.optimised[0])
        lacking = keys = self._keys(outputs)
        while lacking and (match := held.take(lacking, exactly=False)) is not None:
            lacking = {name: key for name, key in lacking.items() if name not in match}
        if lacking is keys:
            return outcome
        if not lacking:
            return None
        cells = {name: outputs[name] for name in lacking}
        return Outcome(metrics=cells, record=outcome.record, is_partial=True)
