"""The code that runs on a worker. It is sent as text, so it may use only the standard library."""

import contextvars
import ctypes
import threading
import time
from collections.abc import Callable


def call(
    objective: Callable, x: object, keywords: dict, catch: tuple, timeout: float | None
) -> tuple:
    """What the objective returned, the error that made it fail or `None`, and its seconds.

    Catching here, and not on the driver, keeps the executor's own errors out of `catch`.
    """
    started = time.monotonic()

    def attempt() -> tuple:
        try:
            return objective(x, **keywords), None
        except catch as error:
            return None, error

    returned, error = attempt() if timeout is None else _within(timeout, attempt)
    return returned, error, time.monotonic() - started


def timed_out(timeout: float) -> TimeoutError:
    return TimeoutError(f"The call took longer than `call_timeout`, {timeout:g} s.")


def _within(timeout: float, attempt: Callable[[], tuple]) -> tuple:
    ended: list = []

    def work() -> None:
        try:
            ended.append(attempt())
        except BaseException as error:
            ended.append(error)

    # A daemon, so that a call that cannot be stopped does not keep its process alive.
    thread = threading.Thread(target=contextvars.copy_context().run, args=[work], daemon=True)
    thread.start()
    try:
        thread.join(min(timeout, threading.TIMEOUT_MAX))
        outcome = ended[0] if ended else (None, timed_out(timeout))
    finally:
        if not ended:  # This lands when the thread next runs Python code.
            stop = ctypes.py_object(SystemExit)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), stop)
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome
