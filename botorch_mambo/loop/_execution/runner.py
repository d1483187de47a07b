"""Turning a run's requests into calls of the objective, and their outcomes into records."""

import logging
import time
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from botorch.exceptions.warnings import BotorchWarning
from tqdm.auto import tqdm

from botorch_mambo._readers.outcomes import LackingObjective, Outcome, Record
from botorch_mambo.loop._data.ledger import Call
from botorch_mambo.loop._execution.pace import Pace
from botorch_mambo.loop._execution.task import Finished, Task, takes_seed
from botorch_mambo.loop._planning.ending import TIME_LIMIT
from botorch_mambo.loop._results.history import Evaluation, evaluation_of
from botorch_mambo.loop._run import Run

_LOGGER = logging.getLogger("botorch_mambo")
_LONGEST_ERROR = 10_000  # characters
_LEAST_PATIENCE = 10
_SLOW_SECONDS = 1.0
_TIMED_CALLS = range(3, 16)  # Fewer would let one call that compiles or loads decide.


class Job(NamedTuple):
    request: int
    slot: int


def _text_of(error: BaseException) -> str:
    """Its type and message. A long one loses its middle, since a log often ends with the cause."""
    text = type(error).__name__
    with suppress(Exception):  # The user's own `__str__` may fail.
        text = f"{text}: {error}".removesuffix(": ")
    # A message that quotes a file's name may not be valid UTF-8, which files and logs need.
    text = text.encode(errors="backslashreplace").decode()
    half = _LONGEST_ERROR // 2
    return text if len(text) <= _LONGEST_ERROR else f"{text[:half]} ... {text[-half:]}"


@dataclass
class Runner:
    run: Run
    objective: Callable[..., Any]
    args: tuple[Any, ...]
    catch: tuple[type[BaseException], ...]
    call_timeout: float | None
    callback: Callable[[Evaluation], Any] | None
    pace: Pace
    bar: tqdm
    calls_left: int  # A stored run may hold more requests than a smaller budget now allows.
    stop_reason: str | None = None
    queue: deque[Job] = field(default_factory=deque)
    _seconds: deque[float] = field(default_factory=lambda: deque(maxlen=_TIMED_CALLS[-1]))
    _failures: int = 0
    _last_error: BaseException | None = None
    _has_timed_out: bool = False

    def __post_init__(self) -> None:
        self._seeded = takes_seed(self.objective, self.args)

    def may_start(self) -> bool:
        if self.stop_reason is None and self.pace.is_over:
            self.stop_reason = TIME_LIMIT
        return self.stop_reason is None and self.calls_left > 0

    @property
    def call_seconds(self) -> float | None:
        """How long a call has lately taken."""
        return median(self._seconds) if self._seconds else None

    def batch_size(self) -> int:
        return self.run.planner.batch_size(self.run.slow or self.pace.is_unknown)

    def enqueue(self, requests: list[int]) -> None:
        slots = self.run.ledger.open_slots
        self.queue.extend(Job(request, slot) for request in requests for slot in slots[request])

    def take(self) -> Job:
        self.calls_left -= 1
        return self.queue.popleft()

    def task_of(self, job: Job) -> Task:
        """Each call gets a copy of the point, which it is free to change."""
        ledger = self.run.ledger
        x = self.run.space.box.for_user(ledger.points[ledger.orders[job.request].point])
        keywords = {"seed": ledger.seed_of(*job)} if self._seeded else {}
        return Task(self.objective, (x, *self.args), keywords, self.catch, self.call_timeout)

    def store(self, job: Job, finished: Finished) -> Call | None:
        """Record a call, unless that has been done."""
        if not self.run.ledger.awaits(*job):
            return None
        self._seconds.append(finished.seconds)
        if len(self._seconds) in _TIMED_CALLS:
            self.run.slow = median(self._seconds) > _SLOW_SECONDS
        try:
            outcome = self.run.goal.read("objective", finished.returned)
        except LackingObjective as error:
            self._record(job, error.kept, finished._replace(error=ValueError(error)))
            raise ValueError(f"{error} The call is recorded as failed, with its values.") from None
        if finished.error is not None:
            _LOGGER.warning(
                "A call of request %d failed: %s", job.request, _text_of(finished.error)
            )
            _LOGGER.debug("Its traceback:", exc_info=finished.error)
        return self._record(job, outcome, finished)

    def _record(self, job: Job, outcome: Outcome, finished: Finished) -> Call:
        error = None if finished.error is None else _text_of(finished.error)
        record = Record(finished.started, finished.seconds, error, outcome.record.texts)
        return self.run.record(job.request, [(job.slot, outcome._replace(record=record))])[0]

    def finish(self, job: Job, finished: Finished) -> None:
        """Record a call, show it, and see whether the run should stop."""
        began = time.monotonic()
        if (call := self.store(job, finished)) is None:
            return
        run = self.run
        evaluation = evaluation_of(call, run.ledger, run.space.box, run.goal.metric)
        if not np.isnan(evaluation.best):
            self.bar.set_postfix_str(f"best {evaluation.best:.5g}", refresh=False)
        self.bar.update()
        if finished.error is not None:
            self._note_error(finished)
        if self.callback is not None and self.callback(evaluation):
            self.stop_reason = self.stop_reason or "callback"
        self.pace.note_call(finished.seconds, time.monotonic() - began)
        self._failures += not run.ledger.is_complete(call)
        if self._failures >= max(_LEAST_PATIENCE, run.config.design_size):
            self.require_a_value()

    def _note_error(self, finished: Finished) -> None:
        self._last_error = finished.error
        if self.call_timeout and finished.seconds >= self.call_timeout and not self._has_timed_out:
            self._has_timed_out = True
            warnings.warn(
                f"A call took longer than `call_timeout`, {self.call_timeout:g} s. Such calls "
                "count as failed; one that waits outside Python goes on in the background.",
                BotorchWarning,
                stacklevel=2,
            )

    def require_a_value(self) -> None:
        ledger = self.run.ledger
        has_values = ledger.has_values or any(map(ledger.is_complete, ledger.held))
        if self._failures and not has_values:
            raise RuntimeError(
                f"The first {self._failures} calls of `objective` all failed, so the run stopped. "
                "Check it on a point inside `bounds`, or give one that works as `x0`."
            ) from self._last_error

    def _plan_here(self) -> None:
        began = time.monotonic()
        self.run.planner.ending.expect(self.pace.affordable())
        self.enqueue(self.run.ask(self.batch_size()))
        self.pace.note_plan(time.monotonic() - began, len(self.queue))

    def run_here(self) -> None:
        while self.may_start():
            if not self.queue:
                self._plan_here()
            if not self.queue:
                return
            job = self.take()
            self.finish(job, Finished.of(self.task_of(job)()))
