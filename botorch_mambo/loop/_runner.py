"""Making the calls that a loop asks for, here or on an executor."""

import inspect
import os
import time
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from botorch.exceptions.warnings import BotorchWarning
from tqdm.auto import tqdm

from botorch_mambo.loop._inputs import read_value
from botorch_mambo.loop._mambo import MamBO
from botorch_mambo.loop._report import evaluation_of
from botorch_mambo.loop._result import Evaluation

_LEAST_PATIENCE = 10
_POLL_SECONDS = 0.5


class Job(NamedTuple):
    request: int
    slot: int
    seed: int


def _call(objective: Callable[..., Any], x: Any, seed: int, wants_seed: bool) -> Any:
    # The seed is always an argument, or Dask would take replications for one and the same task.
    return objective(x, seed=seed) if wants_seed else objective(x)


def _wants_seed(objective: Callable[..., Any]) -> bool:
    try:
        parameters = list(inspect.signature(objective).parameters.values())[1:]
    except (TypeError, ValueError):
        return False
    return any(p.name == "seed" and (p.default is p.empty or p.default is None) for p in parameters)


def batch_size(loop: MamBO) -> int:
    """Once one point is a small part of the data, a search may as well give several."""
    return min(1 + len(loop._ledger.points) // 50, 100) if loop._planner.options.adaptive else 1


def count_workers(executor: Executor) -> int:
    """The `Executor` interface does not say; the standard pools and Dask each have their way."""
    if hasattr(executor, "_max_workers"):
        return int(executor._max_workers)
    if hasattr(executor, "_client"):
        return max(1, sum(executor._client.nthreads().values()))
    count = os.cpu_count() or 1
    warnings.warn(
        f"`executor` does not tell its size, so {count} calls run at a time; pass `workers`.",
        BotorchWarning,
        stacklevel=2,
    )
    return count


@dataclass
class Runner:
    loop: MamBO
    objective: Callable[..., Any]
    catch: tuple[type[BaseException], ...]
    callback: Callable[[Evaluation], Any] | None
    deadline: float
    bar: tqdm
    calls_left: int  # A stored run may hold more requests than a smaller budget now allows.
    stop_reason: str | None = None
    _queue: deque[Job] = field(default_factory=deque)
    _failures: int = 0
    _last_error: BaseException | None = None

    def __post_init__(self) -> None:
        self._seeded = _wants_seed(self.objective)

    def _next_job(self, idle: int) -> Job | None:
        if self.stop_reason is None and time.monotonic() >= self.deadline:
            self.stop_reason = "time_limit"
        if self.stop_reason is not None or self.calls_left <= 0:
            return None
        self.calls_left -= 1
        ledger = self.loop._ledger
        if not self._queue:
            for request in self.loop.ask(max(idle, batch_size(self.loop))):
                pairs = zip(ledger.open_slots[request.id], request.seeds, strict=True)
                self._queue.extend(Job(request.id, slot, seed) for slot, seed in pairs)
        return self._queue.popleft() if self._queue else None

    def _task(self, job: Job) -> tuple[Any, ...]:
        """Each call gets a copy of the point, which it is free to change."""
        ledger = self.loop._ledger
        x = self.loop._space.for_user(ledger.points[ledger.orders[job.request].point])
        return self.objective, x, job.seed, self._seeded

    def _finish(self, job: Job, outcome: Callable[[], Any]) -> None:
        try:
            returned = outcome()
        except BrokenExecutor:
            raise
        except self.catch as error:
            returned, self._last_error = None, error
        value = read_value("objective", returned)
        self.loop._record(job.request, {job.slot: value})
        ledger = self.loop._ledger
        evaluation = evaluation_of(ledger.calls[-1], ledger)
        if not np.isnan(evaluation.best):
            self.bar.set_postfix_str(f"best {evaluation.best:.5g}", refresh=False)
        self.bar.update()
        if self.callback is not None and self.callback(evaluation):
            self.stop_reason = self.stop_reason or "callback"
        self._failures += bool(np.isnan(value))
        if self._failures >= max(_LEAST_PATIENCE, self.loop._planner.design_size):
            self.require_a_value()

    def require_a_value(self) -> None:
        if self._failures and not self.loop._ledger.has_values:
            raise RuntimeError(
                f"The first {self._failures} calls of `objective` all failed, so the run stopped. "
                "Check it on a point inside `bounds`, or give one that works as `x0`."
            ) from self._last_error

    def run_here(self) -> None:
        while (job := self._next_job(1)) is not None:
            self._finish(job, partial(_call, *self._task(job)))

    def run_on(self, executor: Executor, workers: int) -> None:
        running: dict[Future, Job] = {}
        try:
            while True:
                while len(running) < workers and (job := self._next_job(workers - len(running))):
                    running[executor.submit(_call, *self._task(job))] = job
                    self._collect(running, 0)
                if not running:
                    return
                self._collect(running, _POLL_SECONDS)
        except KeyboardInterrupt:
            self._salvage(running, 0)
            raise
        except BaseException:
            self._salvage(running, None)
            raise

    def _collect(self, running: dict[Future, Job], timeout: float) -> None:
        done, _ = wait(running, timeout, FIRST_COMPLETED)
        for future in sorted(done, key=running.__getitem__):
            self._finish(running[future], future.result)
            del running[future]

    def _salvage(self, running: dict[Future, Job], timeout: float | None) -> None:
        """Keep the values of calls that end within `timeout`, and give up the others."""
        ledger = self.loop._ledger
        try:
            while running and (done := wait(running, timeout, FIRST_COMPLETED).done):
                for future in done:
                    job = running.pop(future)
                    if job.slot in ledger.open_slots.get(job.request, ()):
                        # The error already on its way out is the one to report.
                        with suppress(Exception, KeyboardInterrupt):
                            value = read_value("objective", future.result())
                            self.loop._record(job.request, {job.slot: value})
        finally:
            for future in running:
                future.cancel()
