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


class WriterLock:
    """Held until `release()` or the end of the process. Raises `BlockingIOError` if it is taken."""

    def __init__(self, run_path: str) -> None:
        self._path = os.path.realpath(run_path) + ".lock"
        while True:
            self._file = FileIO(self._path, "a")
            _open_files.add(self._file)
            self._acquire()
            if self._is_in_place():  # The last holder may have removed it in the meantime.
                return
            self._file.close()

    def _acquire(self) -> None:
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

    def _is_in_place(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._file.fileno()), os.stat(self._path))
        except FileNotFoundError:
            return False

    def release(self) -> None:
        if not self._file.closed:
            with suppress(OSError):  # A lock file that stays behind does no harm.
                if self._is_in_place():
                    os.remove(self._path)
            self._file.close()
