"""A run's settings, ledger and planner state, to and from the rows of its file."""

import io
import json
import warnings
from typing import Any, NamedTuple

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._readers.objectives import SIGNS
from botorch_mambo._readers.outcomes import Outcome, Record
from botorch_mambo.loop._data.ledger import Call, Ledger, Order
from botorch_mambo.loop._storage.run_file import (
    PATIENCE,
    FileBusy,
    Row,
    RunFile,
    Tables,
    padded,
    refusal,
)
from botorch_mambo.loop._storage.settings import goal_of, upgraded

_BRIEF_PATIENCE = 2.0


class Stored(NamedTuple):
    settings: dict[str, Any]
    ledger: Ledger
    state: dict[str, np.ndarray] | None


def _number(cell: float | None) -> float:
    return np.nan if cell is None else cell


def decode(tables: Tables, path: str) -> Stored | None:
    """The run in these tables; `None` if none has been written."""
    if not tables["settings"]:
        return None
    settings = upgraded(json.loads(tables["settings"][0][0]))
    sign = SIGNS[settings["direction"]]
    ledger = Ledger(sign, len(settings["bounds"][0]), settings["seed"], goal_of(settings).optimised)
    try:
        for (x,) in tables["points"]:
            ledger.number(np.frombuffer(x, dtype="<f8").astype(np.float64))
        for point, count, stage, best, sem, stream, strategy, asked in padded(tables, "requests"):
            order = Order(point, count, stage, sign * _number(best), _number(sem), stream, strategy)
            ledger.place(order, _number(asked))
        for request, slot, *cells in padded(tables, "calls"):
            ledger.enter(request, slot, _outcome_of(cells))
    except (LookupError, ValueError):
        raise refusal(path) from None
    state = None
    if tables["model"]:
        state = dict(np.load(io.BytesIO(tables["model"][0][0]), allow_pickle=False))
    return Stored(settings, ledger, state or None)


def _outcome_of(cells: Row) -> Outcome:
    value, sem, _seed, metrics, started, seconds, error, texts, partial = cells
    pairs = json.loads(metrics or "{}").items()
    others = {name: (_number(pair[0]), _number(pair[1])) for name, pair in pairs}
    record = Record(_number(started), _number(seconds), error, json.loads(texts or "{}"))
    return Outcome(_number(value), _number(sem), others, record, bool(partial))


def _call_row(call: Call, ledger: Ledger) -> Row:
    """A call that lacks an objective has a NULL `value`, and all that it has under `metrics`."""
    others, first, record = dict(call.outputs), ledger.objectives[0], call.record
    value, sem = np.nan, np.nan
    if ledger.is_complete(call) or np.isnan(others[first][0]):
        value, sem = others.pop(first)
    metrics = {name: [None if np.isnan(x) else x for x in pair] for name, pair in others.items()}
    seed = ledger.seed_of(call.order, call.slot)
    return (
        call.order,
        call.slot,
        value,
        sem,
        None if seed < 0 else seed,
        json.dumps(metrics) if metrics else None,
        record.started,
        record.seconds,
        record.error,
        json.dumps(record.texts) if record.texts else None,
        1 if call.is_partial else None,
    )


def ledger_rows(ledger: Ledger, points: int = 0, orders: int = 0, calls: int = 0) -> Tables:
    """The rows from these positions on."""
    unsaved = ledger.recorded[calls:] + ledger.held[max(0, calls - len(ledger.recorded)) :]
    return {
        "points": [(x.astype("<f8").tobytes(),) for x in ledger.points[points:]],
        "requests": [
            (*order._replace(best=ledger.sign * order.best), ledger.asked_at[i])
            for i, order in enumerate(ledger.orders[orders:], orders)
        ],
        "calls": [_call_row(call, ledger) for call in unsaved],
    }


def state_cell(state: dict[str, Any]) -> bytes:
    np.savez(buffer := io.BytesIO(), **state)
    return buffer.getvalue()


class Storage:
    """Writes what the file lacks. The file holds values with the user's own sign."""

    def __init__(self, path: str, closed: bool = False) -> None:
        self.path = path
        self._file = None if closed else RunFile(path)
        self._latest: dict[str, Any] = {}  # the one row of `settings` and of `model`
        self._written: dict[str, Any] = {}
        self.is_behind = False  # whether a write is waiting for a reader to let go

    @property
    def closed(self) -> bool:
        return self._file is None

    def require_open(self) -> RunFile:
        if self._file is None:
            raise refusal(self.path, "was closed. Open it again with a new `MamBO`")
        return self._file

    def read(self) -> Stored | None:
        return decode(self.require_open().read(), self.path)

    def set_settings(self, settings: dict[str, Any]) -> None:
        self._latest["settings"] = json.dumps(settings)

    def set_state(self, state: dict[str, Any]) -> None:
        self._latest["model"] = state_cell(state)

    def write(self, ledger: Ledger, patience: float = PATIENCE) -> None:
        file = self.require_open()
        tables = ledger_rows(ledger, *(file.lengths[t] for t in ("points", "requests", "calls")))
        tables |= {t: [(cell,)] for t, cell in self._latest.items() if cell != self._written.get(t)}
        if any(tables.values()):
            file.write(tables, patience)
        self._written, self.is_behind = dict(self._latest), False

    def write_if_free(self, ledger: Ledger) -> None:
        """A reader that holds on to the file delays the write, but must not end a long run."""
        try:
            self.write(ledger, 0 if self.is_behind else _BRIEF_PATIENCE)
        except FileBusy:
            if not self.is_behind:
                warnings.warn(
                    f"Another program keeps {self.path} locked. New values stay in memory until "
                    "it lets go; close that program.",
                    BotorchWarning,
                    stacklevel=2,
                )
            self.is_behind = True

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None
