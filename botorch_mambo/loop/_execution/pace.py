"""How many more calls fit into a time limit, judging by the recent ones."""

import math
import time
from collections import deque
from collections.abc import Sequence
from statistics import fmean, pstdev

_RECENT_CALLS, _LATEST_CALLS, _RECENT_PLANS = 16, 4, 8
_DEVIATIONS = 3  # The closing calls still fit if together they are this much slower than usual.
_SPARE_PLANS = 3  # Time is kept for the plans of the closing calls, and for the result.
_MARGIN = 0.005, 0.2  # The least and the largest share of the limit that is kept in reserve.


class Pace:
    """The clock starts when this is made."""

    def __init__(self, limit: float | None) -> None:
        self._limit = math.inf if limit is None else float(limit)
        self._deadline = time.monotonic() + self._limit
        self._calls: deque[float] = deque(maxlen=_RECENT_CALLS)
        self._plans: deque[tuple[float, int]] = deque(maxlen=_RECENT_PLANS)
        self._handling: deque[float] = deque([0.0], maxlen=_RECENT_CALLS)
        self._timed = 0

    @property
    def is_over(self) -> bool:
        return time.monotonic() >= self._deadline

    @property
    def is_unknown(self) -> bool:
        """Whether there is a limit, but no call yet to judge it by."""
        return self._limit < math.inf and not self._calls

    def note_call(self, seconds: float, handling: float) -> None:
        """`handling` is the time that it took to store the call and to run `callback`."""
        self._timed += 1
        if self._timed == 2:  # The first call often compiles or loads something.
            self._calls.clear()
        self._calls.append(seconds)
        self._handling.append(handling)

    def note_plan(self, seconds: float, calls: int) -> None:
        if calls:
            self._plans.append((seconds, calls))

    def affordable(
        self, workers: int | None = None, running: Sequence[float] = (), queued: int = 0
    ) -> float:
        """The calls that can still be asked for, and end in time.

        Args:
            workers: The calls that run at once while the planner thinks. With `None`, the calls and
                the plans take turns.
            running: For how many seconds each call in flight has run.
            queued: The calls that are asked for but have not been sent.
        """
        if self._limit == math.inf or not self._calls:
            return math.inf
        plans, planned = zip(*self._plans or [(0.0, 1)], strict=True)
        margin = _DEVIATIONS * pstdev(self._calls) + _SPARE_PLANS * max(plans)
        least, most = (share * self._limit for share in _MARGIN)
        seconds = self._deadline - time.monotonic() - min(least + margin, most)
        # Calls may grow slower as the search moves, and the closing calls are like the latest.
        call = max(fmean(self._calls), fmean(list(self._calls)[-_LATEST_CALLS:]), 1e-6)
        overhead = max(sum(plans) / sum(planned) + fmean(self._handling), 1e-6)
        if workers is None:
            return max(0, seconds // (call + overhead))
        waits = [max(0.0, call - each) for each in running] + [0.0] * (workers - len(running))
        waits, surplus = waits[:workers], max(0, len(running) - workers)
        slots = sum(max(0, (seconds - wait) // call) for wait in waits)
        return max(0, min(slots - surplus - queued, seconds // overhead))
