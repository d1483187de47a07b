"""One writer to a run file at a time.

SQLite's own locks will not do: POSIX drops them when the process closes any descriptor of the file,
as copying it does. This lock belongs to one descriptor, of a file beside the run file.
"""

import errno
import os
import sys
import warnings
import weakref
from contextlib import suppress
from io import FileIO

from botorch.exceptions.warnings import BotorchWarning

_open_files: weakref.WeakSet[FileIO] = weakref.WeakSet()


def _forget_in_child() -> None:
    # A forked worker that outlived a killed driver would keep the resumed run out.
    for file in list(_open_files):
        file.close()


if sys.platform == "win32":
    import msvcrt

    def _take(file: FileIO) -> None:
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    os.register_at_fork(after_in_child=_forget_in_child)

    def _take(file: FileIO) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_in_place(file: FileIO) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), os.stat(file.name))
    except FileNotFoundError:
        return False


def _release(file: FileIO) -> None:
    if not file.closed:
        with suppress(OSError):  # A lock file that stays behind does no harm.
            if _is_in_place(file):
                os.remove(file.name)
        file.close()


class WriterLock:
    """Held until it is released or collected. Raises `BlockingIOError` if it is taken."""

    def __init__(self, run_path: str) -> None:
        self._path = os.path.realpath(run_path) + ".lock"
        while True:
            self._file = FileIO(self._path, "a")
            _open_files.add(self._file)
            self.is_held = self._acquire()
            if _is_in_place(self._file):  # The last holder may have removed it in the meantime.
                weakref.finalize(self, _release, self._file)
                return
            self._file.close()

    def _acquire(self) -> bool:
        """Whether the file system has such locks."""
        try:
            _take(self._file)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                self._file.close()
                raise BlockingIOError(self._path) from None
            warnings.warn(
                f"{self._path} cannot be locked ({error.strerror}), so a second run on this file "
                "will only be noticed once it has written.",
                BotorchWarning,
                stacklevel=2,
            )
            return False
        return True

    def release(self) -> None:
        _release(self._file)
