"""The code that runs on a worker. It is sent as text, so it may use only the standard library."""

import asyncio
import contextvars
import ctypes
import inspect
import math
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any

_WAKE_SECONDS = 0.1


def call(
    objective: Callable, arguments: tuple, keywords: dict, catch: tuple, timeout: float | None
) -> tuple:
    """What the objective returned, the error that made it fail or `None`, its start and length.

    Catching here, and not on the driver, keeps the executor's own errors out of `catch`.
    """
    started, clock = time.time(), time.perf_counter()

    def attempt() -> tuple:
        try:
            returned = objective(*arguments, **keywords)
            return _awaited(returned) if inspect.isawaitable(returned) else returned, None
        except catch as error:
            return None, error

    returned, error = attempt() if timeout is None else _within(timeout, attempt)
    return returned, error, started, time.perf_counter() - clock


def with_data(task: tuple, places: tuple, data: tuple) -> tuple:
    """The arguments of `call`, with the `data` that an executor has fetched in their `places`."""
    objective, arguments, *rest = task
    fetched = dict(zip(places, data, strict=True))
    return objective, tuple(fetched.get(i, each) for i, each in enumerate(arguments)), *rest


def call_remotely(task: tuple, places: tuple, *data: object) -> bytes:
    """What `call` gives, and whether the error ends the run, in a form that always arrives.

    A result that an executor cannot unpickle breaks a process pool, and Dask waits for it for ever.
    """
    try:
        returned, error, started, seconds, is_fatal = *call(*with_data(task, places, data)), False
    except (Exception, SystemExit, asyncio.CancelledError) as uncaught:
        returned, error, started, seconds, is_fatal = None, uncaught, 0.0, 0.0, True
    packed = None if error is None else _packed_error(error)
    return pickle.dumps((_packed(returned), packed, started, seconds, is_fatal))


def _pickled(thing: object) -> bytes | None:
    # Only cloudpickle can send back a class that it brought from the user's script.
    for module in (pickle, sys.modules.get("cloudpickle", pickle)):
        with suppress(Exception):
            return module.dumps(thing)
    return None


def _packed(value: object, depth: int = 2) -> tuple:
    """A dict or a tuple part by part. Of the rest a pickle, and a stand-in should that fail."""
    if hasattr(value, "detach") and hasattr(value, "cpu"):
        # A tensor on a GPU could be unpickled only by starting CUDA on the driver.
        with suppress(Exception):
            value = value.detach().cpu()
    if isinstance(value, Mapping) and depth:
        return "dict", {str(key): _packed(part, depth - 1) for key, part in value.items()}
    if isinstance(value, tuple) and depth:
        fields = tuple(map(str, getattr(value, "_fields", ())))
        return "tuple", fields, [_packed(part, depth - 1) for part in value]
    return "pickle", _pickled(value), _stand_in(value)


def _stand_in(value: Any) -> object:
    """A value in built-in types, for a driver that lacks its class or its device."""
    with suppress(Exception):
        if isinstance(value, str | os.PathLike):
            return str.__str__(os.fsdecode(value))
        if not hasattr(value, "shape"):
            return float(value)
        if math.prod(value.shape) == 1:  # A larger array is no outcome.
            return value.tolist()
    # Bytes, because the driver would record a string as text that the objective returned.
    return f"a {type(value).__name__} that cannot be pickled".encode()


def _packed_error(error: BaseException) -> tuple:
    """Whole, and in parts for a class whose constructor does not take its own `args`."""
    parts = _pickled(type(error)), _packed(error.args), _packed(vars(error))
    summary = traceback.format_exception_only(error)[0].strip()
    return _pickled(error), parts, summary, "".join(traceback.format_exception(error))


def timed_out(timeout: float) -> TimeoutError:
    return TimeoutError(f"The call took longer than `call_timeout`, {timeout:g} s.")


def _awaited(awaitable: Awaitable) -> object:
    """The result, from an event loop of its own."""

    async def finished() -> object:
        task = asyncio.ensure_future(awaitable)
        while not task.done():  # A loop that slept would not notice being stopped.
            await asyncio.wait([task], timeout=_WAKE_SECONDS)
        return task.result()

    def run() -> tuple:
        # With a factory, the thread's own event loop stays as it was.
        with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
            return (runner.run(finished()),)

    is_in_loop = False
    with suppress(RuntimeError):
        is_in_loop = asyncio.get_running_loop().is_running()  # as in a notebook
    return (_within(threading.TIMEOUT_MAX, run) if is_in_loop else run())[0]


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
