"""A run in one SQLite file. docs/long-runs.md describes the format."""

import io
import json
import os
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from botorch_mambo.loop._ledger import Call, Ledger, Order

FORMAT_VERSION = 1
_APPLICATION_ID = 0x4D616D42  # "MamB"
_TABLES = {
    "settings": "json TEXT",
    "points": "x BLOB",
    "requests": "point INTEGER, replications INTEGER, stage TEXT, best REAL, best_sem REAL",
    "calls": "request INTEGER, slot INTEGER, value REAL",
    "model": "arrays BLOB",
}
_ADVICE = {
    "SQLITE_BUSY": "is in use by another run. Stop that run, or call `close()` on its loop",
    "SQLITE_NOTADB": "is not a run file, or is damaged. Restore a copy, or choose another path",
    "SQLITE_CORRUPT": "is damaged. Restore a copy, or choose another path",
    "SQLITE_CANTOPEN": "cannot be opened. Check that its folder exists and can be written to",
    "SQLITE_READONLY": "is read-only. Make it and its folder writable",
}
_WRITE_ADVICE = (
    "could not be written; the disk may be full. What it held is intact, and newer values stay "
    "in memory for the next write. Free some space"
)


class StorageError(OSError):
    """A run file cannot be used. The message says why; the file's data is left as it was."""


def _checksum(row: Sequence[Any]) -> int:
    total = 0
    for cell in row:
        total = zlib.crc32(cell if isinstance(cell, bytes) else repr(cell).encode(), total)
    return total


def _to_cell(value: Any) -> Any:
    """The value as SQLite will hand it back: NaN as NULL, and zero without a sign."""
    if isinstance(value, float):
        return float(value) + 0.0 if value == value else None
    return value


def _from_cells(row: Sequence[Any]) -> list[Any]:
    return [np.nan if cell is None else cell for cell in row]


class RunFile:
    """Holds the file's lock from opening to `close()`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ValueError(f'`storage` is {path!r}; pass a file path, such as "run.db".')
        self.path = os.path.abspath(os.path.expanduser(path))
        self.closed = False
        self._saved = {"points": 0, "requests": 0, "calls": 0}
        with self._explained():
            self._database = sqlite3.connect(
                self.path, timeout=0.2, isolation_level=None, check_same_thread=False
            )
        try:
            with self._explained():
                self._database.execute("PRAGMA locking_mode = EXCLUSIVE")
                self._database.execute("PRAGMA synchronous = FULL")
            with self._transaction():
                self._check_or_create()
        except BaseException:
            self.close()
            raise

    def error(self, problem: str) -> StorageError:
        return StorageError(f"`storage` {self.path} {problem}.")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.ProgrammingError:
            raise self.error("was closed. Open it again with a new `MamBO`") from None
        except (sqlite3.Error, UnicodeDecodeError) as error:
            name = "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])
            advice = _ADVICE.get(name, _ADVICE["SQLITE_CORRUPT"])
            if name in ("SQLITE_FULL", "SQLITE_IOERR"):
                advice = _WRITE_ADVICE
            raise self.error(advice) from error

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._explained():
            try:
                self._database.execute("BEGIN EXCLUSIVE")
                yield
                self._database.commit()
            finally:
                self._database.rollback()

    def _pragma(self, name: str) -> Any:
        return self._database.execute(f"PRAGMA {name}").fetchone()[0]

    def _check_or_create(self) -> None:
        if self._pragma("application_id") == 0 and self._pragma("schema_version") == 0:
            # SQLite takes a one-byte file for an empty database.
            if os.path.getsize(self.path) == 1:
                raise self.error(_ADVICE["SQLITE_NOTADB"])
            self._database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            self._database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            for table, columns in _TABLES.items():
                self._database.execute(
                    f"CREATE TABLE {table} (id INTEGER PRIMARY KEY, {columns}, checksum INTEGER)"
                )
        if self._pragma("application_id") != _APPLICATION_ID:
            raise self.error("is another program's database. Choose another path")
        if (version := self._pragma("user_version")) > FORMAT_VERSION:
            raise self.error(
                f"has format {version}, and this botorch_mambo reads up to {FORMAT_VERSION}. "
                "Upgrade the package"
            )
        if self._pragma("quick_check") != "ok":
            raise self.error(_ADVICE["SQLITE_CORRUPT"])

    def _read(self, table: str) -> list[list[Any]]:
        with self._explained():
            rows = self._database.execute(f"SELECT * FROM {table} ORDER BY id").fetchall()
        if any(row[0] != i or row[-1] != _checksum(row[:-1]) for i, row in enumerate(rows)):
            raise self.error(_ADVICE["SQLITE_CORRUPT"])
        return [_from_cells(row[1:-1]) for row in rows]

    def _write(self, table: str, first: int, rows: Sequence[Sequence[Any]]) -> None:
        cells = [(i, *map(_to_cell, row)) for i, row in enumerate(rows, first)]
        marks = ", ".join("?" * (_TABLES[table].count(",") + 3))
        self._database.executemany(
            f"INSERT OR REPLACE INTO {table} VALUES ({marks})",
            [(*row, _checksum(row)) for row in cells],
        )

    def read_settings(self) -> dict[str, Any] | None:
        rows = self._read("settings")
        if not rows and self._read("requests"):
            raise self.error(_ADVICE["SQLITE_CORRUPT"])
        return json.loads(rows[0][0]) if rows else None

    def read_model(self) -> dict[str, np.ndarray] | None:
        rows = self._read("model")
        return dict(np.load(io.BytesIO(rows[0][0]), allow_pickle=False)) if rows else None

    def read_ledger(self, sign: int) -> Ledger:
        ledger = Ledger(sign)
        for (x,) in self._read("points"):
            ledger.number(np.frombuffer(x, dtype="<f8").astype(np.float64))
        for point, replications, stage, best, sem in self._read("requests"):
            ledger.place(Order(point, replications, stage, sign * best, sem))
        try:
            for request, slot, value in self._read("calls"):
                ledger.record(Call(request, slot, sign * value))
        except (KeyError, ValueError):
            raise self.error(_ADVICE["SQLITE_CORRUPT"]) from None
        self._saved = _lengths(ledger)
        return ledger

    def write(
        self, ledger: Ledger, settings: dict[str, Any] | None, model: dict[str, Any] | None
    ) -> None:
        """Commit all of the ledger that the file lacks, and the settings and model if given."""
        saved, lengths = self._saved, _lengths(ledger)
        points = [(x.astype("<f8").tobytes(),) for x in ledger.points[saved["points"] :]]
        # The file holds values with the user's own sign.
        orders = [o._replace(best=ledger.sign * o.best) for o in ledger.orders[saved["requests"] :]]
        calls = [c._replace(value=ledger.sign * c.value) for c in ledger.calls[saved["calls"] :]]
        with self._transaction():
            self._write("points", saved["points"], points)
            self._write("requests", saved["requests"], orders)
            self._write("calls", saved["calls"], calls)
            if settings is not None:
                self._write("settings", 0, [(json.dumps(settings),)])
            if model is not None:
                np.savez(buffer := io.BytesIO(), **model)
                self._write("model", 0, [(buffer.getvalue(),)])
        self._saved = lengths

    def close(self) -> None:
        self.closed = True
        self._database.close()


def _lengths(ledger: Ledger) -> dict[str, int]:
    return {
        "points": len(ledger.points),
        "requests": len(ledger.orders),
        "calls": len(ledger.calls),
    }
