"""What the `Executor` interface does not say: how many workers there are, if any."""

import os
import threading
import time
import warnings
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import suppress
from typing import Any

from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo.loop._execution.task import Task

_POLL_SECONDS = 0.5
_SILENCE_SECONDS = 120
_NOTICE_SECONDS = 60
_VACANCY_SECONDS = 24 * 3600
_LEAST_DEMAND = 8


class Workers:
    """An executor with a fixed number of workers."""

    def __init__(self, executor: Executor, count: int | None) -> None:
        self.executor, self._count = executor, count

    def start(self) -> None:
        """Start the workers. This must come before the run first uses its device."""

    def prepare(self) -> None:
        """Get ready for calls, before the first plan."""

    def submit(self, task: Task) -> Future:
        return self.executor.submit(task)

    def wanted(self) -> int:
        """How many calls should be in flight now."""
        return self._count or 1

    @property
    def vacant_seconds(self) -> float:
        """For how long there has been no worker at all."""
        return 0.0

    def check(self) -> None:
        """Raise `BrokenExecutor` if no call in flight can be expected to end."""

    def lost(self, error: BaseException) -> bool:
        """Whether this error of a future says only that the call should be sent again."""
        return isinstance(error, CancelledError)

    def has_started(self, future: Future) -> bool:
        """Whether the call is known to be under way, rather than in a queue."""
        return isinstance(self.executor, ThreadPoolExecutor) and future.running()

    def close(self) -> None:
        """Stop watching. The executor is its owner's to shut down."""


class Processes(Workers):
    _ready: Future | None = None

    def start(self) -> None:
        # The pool forks at its first task, and a child cannot use CUDA once its parent has.
        # A child forked from a thread that has used OpenMP, as any fit does, deadlocks when it
        # uses OpenMP itself. A new thread never has.
        with ThreadPoolExecutor(1) as fresh:
            self._ready = fresh.submit(self.executor.submit, int).result()

    def has_started(self, future: Future) -> bool:
        return self._ready is not None and self._ready.done() and future.running()


class Cluster(Workers):
    """A Dask cluster. Another thread asks for its size, as a lost scheduler never answers."""

    def __init__(self, executor: Executor, count: int | None, client: Any) -> None:
        super().__init__(executor, count)
        self._client = client
        self._threads: list[int] = []
        self._answered = self._staffed = time.monotonic()
        self._unanswered_checks, self._noticed = 0, False
        self._first_answer, self._closed = threading.Event(), threading.Event()

    def prepare(self) -> None:
        threading.Thread(target=self._watch, daemon=True).start()
        self._first_answer.wait(5)

    def submit(self, task: Task) -> Future:
        """Dask turns a future into its data only if it is among the arguments of `submit`."""
        return self.executor.submit(*task.split(_holds_future))

    def _watch(self) -> None:
        while not self._closed.is_set():
            with suppress(Exception):  # `check` reports a silence that lasts.
                self._threads = list(self._client.nthreads().values())
                self._answered, self._unanswered_checks = time.monotonic(), 0
                if self._threads:
                    self._staffed, self._noticed = self._answered, False
            self._first_answer.set()
            self._closed.wait(_POLL_SECONDS)

    def wanted(self) -> int:
        if self._count is not None:
            return self._count
        threads, cluster = sum(self._threads), self._client.cluster
        if cluster is None:  # It may adapt, and would only grow if some call were waiting.
            return threads + 1 + threads // 8
        adaptive = getattr(cluster, "_adaptive", None)
        if adaptive is None or getattr(adaptive, "periodic_callback", None) is None:
            return max(1, threads)
        most = adaptive.maximum * max(self._threads, default=1)
        return int(max(1, threads, min(most, threads + max(threads, _LEAST_DEMAND))))

    @property
    def vacant_seconds(self) -> float:
        return 0.0 if self._threads else self._answered - self._staffed

    def check(self) -> None:
        self._unanswered_checks += 1
        silence = time.monotonic() - self._answered
        if self._client.status in ("closing", "closed", "failed"):
            raise BrokenExecutor("The Dask client was closed, or has lost its scheduler.")
        # Counting checks too spares a driver that was itself suspended for a while.
        if silence > _SILENCE_SECONDS and self._unanswered_checks > _SILENCE_SECONDS:
            raise BrokenExecutor(f"The Dask scheduler has not answered for {silence:.0f} s.")
        if self.vacant_seconds > _VACANCY_SECONDS:
            hours = int(self.vacant_seconds / 3600)
            raise BrokenExecutor(f"The Dask cluster has had no worker for {hours} hours.")
        if self.vacant_seconds > _NOTICE_SECONDS and not self._noticed:
            self._noticed = True
            warnings.warn(
                "The Dask cluster has no worker; waiting for one.", BotorchWarning, stacklevel=2
            )

    def lost(self, error: BaseException) -> bool:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        return isinstance(error, CancelledError | KilledWorker | CommClosedError)

    def close(self) -> None:
        self._closed.set()


def _holds_future(value: Any) -> bool:
    """Whether it is a Dask future, or a container in which Dask would find one."""
    import distributed

    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple | set):
        return any(map(_holds_future, value))
    return isinstance(value, distributed.Future)


def workers_of(executor: Executor, count: int | None) -> Workers:
    """`count`, if given, is the number of calls to run at a time."""
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):
        return Cluster(executor, count, client)
    count = count or getattr(executor, "_max_workers", None)
    if count is None:
        count = os.cpu_count() or 1
        warnings.warn(
            f"`executor` does not tell its size, so {count} calls run at a time; pass `workers`.",
            BotorchWarning,
            stacklevel=2,
        )
    return (Processes if isinstance(executor, ProcessPoolExecutor) else Workers)(executor, count)
