"""The calls that are on an executor, from sending them to hearing of their end."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

from botorch_mambo.loop._execution.executors import Workers
from botorch_mambo.loop._execution.on_worker import timed_out
from botorch_mambo.loop._execution.task import Finished, Task

Job = TypeVar("Job")

_ATTEMPTS = 3
_GRACE_SECONDS = 10.0


@dataclass
class _Pending(Generic[Job]):
    job: Job
    attempt: int
    sent: float
    started: float | None = None


class PendingCalls(Generic[Job]):
    """`task_of` makes a job's task, afresh for each attempt."""

    def __init__(
        self, workers: Workers, task_of: Callable[[Job], Task], timeout: float | None
    ) -> None:
        self._workers, self._task_of, self._timeout = workers, task_of, timeout
        self._calls: dict[Future, _Pending[Job]] = {}
        self._stuck: list[Future] = []
        self.news = threading.Event()

    def __len__(self) -> int:
        return len(self._calls)

    @property
    def ages(self) -> list[float]:
        """The seconds since each call was sent, oldest first."""
        now = time.monotonic()
        return [now - call.sent for call in self._calls.values()]

    def capacity(self) -> int:
        """How many calls should be in flight, given the workers that hung calls still hold."""
        self._stuck = [future for future in self._stuck if not future.done()]
        if (free := self._workers.wanted() - len(self._stuck)) < 1:
            raise BrokenExecutor(
                "Every worker is held by a call that outlived `call_timeout` and cannot be "
                "stopped. End the workers, and resume with new ones."
            )
        return free

    def send(self, job: Job, attempt: int = 1) -> None:
        future = self._workers.submit(self._task_of(job))
        self._calls[future] = _Pending(job, attempt, time.monotonic())
        future.add_done_callback(lambda _: self.news.set())

    def wait(self, seconds: float) -> None:
        """Until a call ends, or something else sets `news`."""
        self.news.wait(seconds)
        self.news.clear()

    def collect(self, keep: Callable[[Job, Finished], None], resend: bool = True) -> None:
        """Hand `keep` the calls that have ended. An error leaves the others for the next time."""
        for future, call in list(self._calls.items()):
            if future.done():
                error = CancelledError() if future.cancelled() else future.exception()
                if error is None:
                    self._hand_over(future, self._finished(future), keep)
                    continue
                del self._calls[future]
                if not self._workers.lost(error):
                    raise error
                if resend:
                    self._send_again(call, error)
            elif self._timeout is not None and self._is_stuck(future, call, self._timeout):
                self._stuck.append(future)
                seconds = time.monotonic() - (call.started or 0.0)
                finished = Finished(None, timed_out(self._timeout), time.time() - seconds, seconds)
                self._hand_over(future, finished, keep)

    def _finished(self, future: Future) -> Finished:
        try:
            return Finished.of(future.result())
        except (Exception, SystemExit, asyncio.CancelledError):
            del self._calls[future]
            raise

    def _hand_over(
        self, future: Future, finished: Finished, keep: Callable[[Job, Finished], None]
    ) -> None:
        # After Ctrl-C in the middle of `keep`, the call is still here to be handed over again.
        try:
            keep(self._calls[future].job, finished)
        except Exception:
            del self._calls[future]
            raise
        del self._calls[future]

    def _send_again(self, call: _Pending[Job], error: BaseException) -> None:
        self._workers.check()
        if call.attempt == _ATTEMPTS:
            raise BrokenExecutor(
                f"One call was cancelled, or lost its worker, {_ATTEMPTS} times. If the objective "
                "ends its process at this point, see docs/long-runs.md."
            ) from error
        self.send(call.job, call.attempt + 1)

    def _is_stuck(self, future: Future, call: _Pending[Job], timeout: float) -> bool:
        """A worker times its own call, unless compiled code keeps it from running any Python."""
        if call.started is None and self._workers.has_started(future):
            call.started = time.monotonic()
        # A process pool calls a task running while it may still wait for one whole call.
        limit = 2 * timeout + _GRACE_SECONDS
        return call.started is not None and time.monotonic() - call.started > limit

    def abandon(self) -> None:
        """Cancel what is in flight, on a thread: with a lost scheduler it would never return."""
        futures, self._calls = list(self._calls), {}

        def cancel() -> None:
            for future in futures:
                with suppress(Exception):
                    future.cancel()

        if futures:
            (thread := threading.Thread(target=cancel, daemon=True)).start()
            thread.join(2)
