"""A run's tables in one SQLite file. docs/long-runs.md describes the format."""

import os
import re
import sqlite3
import weakref
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

from botorch_mambo.loop._storage.lock import WriterLock

Row = Sequence[Any]
Tables = dict[str, list[Row]]

FORMAT_VERSION = 4
_APPLICATION_ID = 0x4D616D42  # "MamB"
_FIRST_COLUMNS = {
    "settings": ["json TEXT"],
    "points": ["x BLOB"],
    "requests": [
        "point INTEGER",
        "replications INTEGER",
        "stage TEXT",
        "best REAL",
        "best_sem REAL",
    ],
    "calls": ["request INTEGER", "slot INTEGER", "value REAL"],
    "model": ["arrays BLOB"],
}
# The columns that later formats added. They follow `checksum`, which passes over them while they
# are NULL, so a migration rewrites no row. Format 3 changed only what `settings` holds.
_LATER_COLUMNS = {
    2: {"requests": ["stream INTEGER"], "calls": ["sem REAL", "seed INTEGER", "metrics TEXT"]},
    4: {
        "requests": ["strategy TEXT", "asked REAL"],
        "calls": ["started REAL", "seconds REAL", "error TEXT", "texts TEXT", "partial INTEGER"],
    },
}
GROWING = ("points", "requests", "calls")
PATIENCE = 30.0  # seconds to wait for another connection
_IN_USE = "is in use by another run. Stop that run, or call `close()` on its loop"
_DAMAGED = "is damaged. Restore a copy, or choose another path"
_NO_LOCKS = (
    "is on a file system whose locks do not work, and SQLite needs them. Choose a path on a local "
    "disk, or mount this one with locks"
)
_ADVICE = {
    "SQLITE_IOERR_READ": "could not be read. Check its disk, or the connection to that",
    "SQLITE_BUSY": "is in use by another program, which keeps it locked. Close that program",
    "SQLITE_NOTADB": "is not a run file, or is damaged. Restore a copy, or choose another path",
    "SQLITE_CANTOPEN": "cannot be opened. Check that its folder exists and can be written to",
    "SQLITE_READONLY": "is read-only, or was moved. Put it in place, and make its folder writable",
}
_ADVICE["SQLITE_FULL"] = _ADVICE["SQLITE_IOERR"] = (
    "could not be written; the disk may be full. What it held is intact, and newer values stay "
    "in memory for the next write. Free some space"
)


class StorageError(OSError):
    """A run file cannot be used. The message says why; the file's data is left as it was."""


class FileBusy(StorageError):
    """Another program holds the file just now."""


def resolve(path: Any) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f'`storage` is {path!r}; pass a file path, such as "run.db".')
    return os.path.abspath(os.path.expanduser(path))


def uri_of(path: PurePath) -> str:
    """SQLite takes no host in a URI, so a Windows share's `//server` must start the path."""
    text = path.as_posix()
    return "file://" + quote(os.fsencode(text if text.startswith("/") else f"/{text}"), safe="/:")


def refusal(path: str, problem: str = _DAMAGED, kind: type = StorageError) -> StorageError:
    return kind(f"`storage` {path} {problem}.")


@contextmanager
def _explained(path: str, has_locks: bool = True) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, UnicodeDecodeError) as error:
        full = getattr(error, "sqlite_errorname", "")
        name = full if full in _ADVICE else "_".join(full.split("_")[:2])
        # SQLite reports "no locks available" as if another program held one.
        if re.fullmatch("SQLITE_IOERR_.*LOCK", full) or (name == "SQLITE_BUSY" and not has_locks):
            raise refusal(path, _NO_LOCKS) from error
        kind = FileBusy if name == "SQLITE_BUSY" else StorageError
        raise refusal(path, _ADVICE.get(name, _DAMAGED), kind) from error


def _checksum(first: Row, later: Row) -> int:
    total = 0
    for cell in (*first, *(pair for pair in enumerate(later) if pair[1] is not None)):
        total = zlib.crc32(cell if isinstance(cell, bytes) else repr(cell).encode(), total)
    return total


def _to_cell(value: Any) -> Any:
    """The value as SQLite will hand it back: NaN as NULL, and zero without a sign."""
    if isinstance(value, float):
        return float(value) + 0.0 if value == value else None
    return value


def _pragma(database: sqlite3.Connection, name: str) -> Any:
    return database.execute(f"PRAGMA {name}").fetchone()[0]


def _version(database: sqlite3.Connection, path: str) -> int:
    """The file's format; 0 if it holds nothing yet."""
    if _pragma(database, "application_id") == 0 and _pragma(database, "schema_version") == 0:
        if os.path.getsize(path) == 1:  # SQLite takes a one-byte file for an empty database.
            raise refusal(path, _ADVICE["SQLITE_NOTADB"])
        return 0
    if _pragma(database, "application_id") != _APPLICATION_ID:
        raise refusal(path, "is another program's database. Choose another path")
    if (version := _pragma(database, "user_version")) > FORMAT_VERSION:
        raise refusal(
            path,
            f"has format {version}, and this botorch_mambo reads up to {FORMAT_VERSION}. "
            "Upgrade the package",
        )
    if version < 1 or _pragma(database, "quick_check") != "ok":
        raise refusal(path)
    return version


def _read(database: sqlite3.Connection, path: str, has_locks: bool = True) -> Tables:
    """Every row of one moment, without its id and checksum."""
    with _explained(path, has_locks):
        database.execute("BEGIN")
        try:
            names = _FIRST_COLUMNS if _version(database, path) else {}
            raw = {t: database.execute(f"SELECT * FROM {t} ORDER BY id").fetchall() for t in names}
        finally:
            database.rollback()
    tables: Tables = {table: [] for table in _FIRST_COLUMNS}
    for table, rows in raw.items():
        end = 1 + len(_FIRST_COLUMNS[table])
        for i, row in enumerate(rows):
            first, later = row[:end], row[end + 1 :]
            if row[0] != i or row[end : end + 1] != (_checksum(first, later),):
                raise refusal(path)
            tables[table].append((*first[1:], *later))
    if not tables["settings"] and any(tables.values()):
        raise refusal(path)
    return tables


def padded(tables: Tables, table: str) -> Iterator[Row]:
    """A table's rows, with NULL in the columns that formats newer than theirs added."""
    width = len(_FIRST_COLUMNS[table])
    width += sum(len(added.get(table, ())) for added in _LATER_COLUMNS.values())
    return ((*row, *[None] * (width - len(row))) for row in tables[table])


def read_tables(path: str) -> Tables:
    """What the file holds now. This neither keeps a writer out nor changes the run."""
    if not os.path.isfile(path):
        raise refusal(path, "does not exist. Pass the path that the run has as `storage`")
    with _explained(path):
        # Not read-only, so that SQLite can roll back what a killed writer left half done.
        database = sqlite3.connect(f"{uri_of(Path(path))}?mode=rw", timeout=PATIENCE, uri=True)
    with closing(database):
        return _read(database, path)


class RunFile:
    """The one writer of a file, from opening to `close()`. Others may read between its writes.

    SQLite's write-ahead log is not used: it fails on network file systems, and a copy of the
    file would lack the newest values.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self.lengths = dict.fromkeys(GROWING, 0)
        self._is_current = False
        try:
            self._lock = WriterLock(path)
        except BlockingIOError:
            raise refusal(path, _IN_USE) from None
        except OSError as error:
            raise refusal(path, _ADVICE["SQLITE_CANTOPEN"]) from error
        try:
            with _explained(path, self._lock.is_held):
                self._database = sqlite3.connect(
                    path, timeout=2, isolation_level=None, check_same_thread=False
                )
                # From Python 3.13 on, a connection that is collected while open warns.
                weakref.finalize(self, self._database.close).atexit = False
                self._database.execute("PRAGMA synchronous = FULL")
        except BaseException:
            self._lock.release()
            raise

    def read(self) -> Tables:
        tables = _read(self._database, self.path, self._lock.is_held)
        self.lengths = {table: len(tables[table]) for table in GROWING}
        return tables

    def write(self, tables: Mapping[str, Sequence[Row]], patience: float = PATIENCE) -> None:
        """In one transaction, append to the `GROWING` tables and set the others' one row."""
        database = self._database
        with _explained(self.path):
            database.execute(f"PRAGMA busy_timeout = {int(1000 * patience)}")
            lengths = self.lengths | {t: self.lengths[t] + len(tables[t]) for t in GROWING}
            try:
                database.execute("BEGIN EXCLUSIVE")
                if not self._is_current:
                    self._migrate()
                self._write_rows(tables)
                database.commit()
            finally:
                database.rollback()
        self.lengths, self._is_current = lengths, True

    def _write_rows(self, tables: Mapping[str, Sequence[Row]]) -> None:
        for table, rows in tables.items():
            start = self.lengths.get(table, 0)
            stored = [_with_checksum(table, i, row) for i, row in enumerate(rows, start)]
            if table in GROWING:
                stored = stored[self._already_written(table, stored) :]
            if stored:
                verb = "INSERT" if table in GROWING else "REPLACE"
                marks = ", ".join("?" * len(stored[0]))
                self._database.executemany(f"{verb} INTO {table} VALUES ({marks})", stored)

    def _already_written(self, table: str, rows: list[Row]) -> int:
        """Ctrl-C may land between a commit and our count of it. Any other surplus is foreign."""
        query = f"SELECT * FROM {table} WHERE id >= ? ORDER BY id"
        surplus = self._database.execute(query, [self.lengths[table]]).fetchall()
        if surplus != rows[: len(surplus)]:
            raise refusal(
                self.path,
                "was written to by another run, whose values are kept. This run's newer values "
                "are only in its result. Stop one of the two, and resume",
            )
        return len(surplus)

    def _migrate(self) -> None:
        execute, version = self._database.execute, _pragma(self._database, "user_version")
        if version < 1:
            execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            for table, columns in _FIRST_COLUMNS.items():
                listed = ", ".join(["id INTEGER PRIMARY KEY", *columns, "checksum INTEGER"])
                execute(f"CREATE TABLE {table} ({listed})")
        for since, added in _LATER_COLUMNS.items():
            for table, columns in added.items() if version < since else ():
                for column in columns:
                    execute(f"ALTER TABLE {table} ADD COLUMN {column}")
        if version < FORMAT_VERSION:
            execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def close(self) -> None:
        self._database.close()
        self._lock.release()


def _with_checksum(table: str, identifier: int, row: Row) -> Row:
    cells, end = (identifier, *map(_to_cell, row)), 1 + len(_FIRST_COLUMNS[table])
    return (*cells[:end], _checksum(cells[:end], cells[end:]), *cells[end:])
