"""Keeping an executor's workers busy, and storing their values, while the planner thinks."""

import math
import time
from collections import deque
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import suppress

from botorch_mambo.loop._execution.executors import Workers
from botorch_mambo.loop._execution.pending_calls import PendingCalls
from botorch_mambo.loop._execution.runner import Job, Runner
from botorch_mambo.loop._execution.task import Finished
from botorch_mambo.loop._run import Plan

_POLL_SECONDS = 0.25
_VACANCY_SECONDS = 5
_QUICK_CALL_SECONDS = 0.05
_NEGLIGIBLE_WAIT = 0.02
_PLANS_COVERED = 2.5
_MAX_RESERVE = 3  # calls for each worker


class Dispatcher:
    """The planner runs on a thread of its own. All else, `callback` too, stays on the caller's."""

    def __init__(self, runner: Runner, workers: Workers) -> None:
        self._runner, self._run, self._workers = runner, runner.run, workers
        self._pending = PendingCalls(workers, runner.task_of, runner.call_timeout)
        self._planner_thread = ThreadPoolExecutor(1, "planner")
        self._planning: Future[Plan] | None = None
        self._plan_started = 0.0
        self._plan_seconds: deque[float] = deque([0.0], maxlen=30)
        self._nothing_at: int | None = None  # the number of calls when a plan last came out empty
        self._run.planner.may_wait = True

    def run(self) -> None:
        try:
            self._workers.prepare()
            self._runner.enqueue(self._run.unissued())
            while self._advance():
                self._pending.wait(_POLL_SECONDS)
        except KeyboardInterrupt:
            self._keep_ended()
            raise
        except BaseException:
            self._wait_for_pending()
            raise
        finally:
            self._pending.abandon()
            self._workers.close()
            self._drop_plan()

    def _advance(self) -> bool:
        """Do all that can be done now, and say whether there is more to wait for."""
        runner, pending = self._runner, self._pending
        pending.collect(runner.finish, resend=runner.stop_reason is None)
        if self._planning is not None and self._planning.done():
            self._take_plan(self._planning)
        if self._run.storage is not None and self._run.storage.is_behind:
            self._run.save()
        if not runner.may_start() and not pending:
            return False
        self._workers.check()
        if runner.stop_reason is not None:
            return self._workers.vacant_seconds < _VACANCY_SECONDS
        capacity = pending.capacity()
        while runner.queue and len(pending) < capacity and runner.may_start():
            pending.send(runner.take())
        lacking = capacity - len(pending) + self._reserve(capacity) - len(runner.queue)
        has_news = self._nothing_at != len(self._run.ledger.recorded)
        if self._planning is None and lacking > 0 and has_news and self._run.remaining:
            self._run.planner.ending.expect(self._affordable(capacity))
            self._start_plan(max(lacking, runner.batch_size()))
        return bool(pending or runner.queue) or self._planning is not None

    def _affordable(self, capacity: int) -> float:
        return self._runner.pace.affordable(capacity, self._pending.ages, len(self._runner.queue))

    def _reserve(self, capacity: int) -> int:
        """The calls to have ready, so that no worker waits for a plan.

        They are chosen on older data, so keep only what the workers use up during the longest
        recent plan, the one before it, and a little more.
        """
        seconds = self._runner.call_seconds
        if seconds is None or seconds < _QUICK_CALL_SECONDS:
            return 0
        share = max(self._plan_seconds) / seconds
        if share < _NEGLIGIBLE_WAIT:
            return 0
        wanted = math.ceil(capacity * min(_PLANS_COVERED * share, _MAX_RESERVE))
        return min(wanted, int(min(self._runner.calls_left, self._affordable(capacity))) // 2)

    def _start_plan(self, q: int) -> None:
        self._run.ledger.freeze()
        self._plan_started = time.monotonic()
        self._planning = self._planner_thread.submit(self._run.plan, q)
        self._planning.add_done_callback(lambda _: self._pending.news.set())

    def _take_plan(self, planning: Future[Plan]) -> None:
        seen, self._planning = len(self._run.ledger.recorded), None
        self._run.ledger.thaw()
        self._plan_seconds.append(time.monotonic() - self._plan_started)
        plan = planning.result()
        calls = sum(step.replications for step in plan.steps)
        self._runner.pace.note_plan(self._plan_seconds[-1], calls)
        self._nothing_at = None if plan.steps else seen
        self._runner.enqueue(self._run.place(plan))

    def _drop_plan(self) -> None:
        """Let a plan under way end, since the result needs the planner. Nothing of it is stored."""
        self._planner_thread.shutdown()
        self._run.ledger.thaw()

    def _store_quietly(self, job: Job, finished: Finished) -> None:
        with suppress(Exception):  # The error already on its way out is the one to report.
            self._runner.store(job, finished)

    def _keep_ended(self) -> None:
        """Store the value of every call that has ended, whatever the others raised."""
        for _ in range(len(self._pending)):
            with suppress(BaseException):
                self._pending.collect(self._store_quietly, resend=False)
                return

    def _wait_for_pending(self) -> None:
        """Keep the values of the calls in flight, for as long as any can still arrive."""
        with suppress(BrokenExecutor):
            self._keep_ended()
            while self._pending and self._workers.vacant_seconds < _VACANCY_SECONDS:
                self._workers.check()
                self._pending.wait(_POLL_SECONDS)
                self._keep_ended()
