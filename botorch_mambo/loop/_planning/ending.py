"""When a run ends, and with how many closing calls.

A budget is known from the start, so the search plans for its closing calls. A time limit,
a tolerance and `finish` end a run earlier. Each fixes a `Closing` at the moment that it applies.
"""

import math
from typing import NamedTuple

import numpy as np

from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import Ledger
from botorch_mambo.loop._planning import closing
from botorch_mambo.loop._planning.convergence import checks_needed, likely_gain
from botorch_mambo.loop._planning.searcher import View

TIME_LIMIT, CONVERGED, FINISHED = "time_limit", "converged", "finished"
# A shorter run closes as one of this length would, so that its answer is still measured.
_SHORTEST_RUN = {TIME_LIMIT: 10, CONVERGED: 20, FINISHED: 20}
_SPARE_SHARE = 0.1  # A timed run that could still grow by this share goes on, and closes again.
_FRONT_GROWTH = 1.05  # The hypervolume takes long to compute, so it is checked at this growth.


class Closing(NamedTuple):
    """The run ends once `end` calls are committed. Its last `measuring` ones measure the answer."""

    end: int
    choosing: int
    measuring: int


class Ending:
    """
    Attributes:
        reason: Why the run is ending before its budget; `None` while it searches.
        closing: `None` until the first plan after that, since its sizes depend on the noise.
        affordable: The further calls that are expected to fit into the time limit.
    """

    def __init__(self, ledger: Ledger, config: Config) -> None:
        self._ledger, self._config = ledger, config
        self.reason: str | None = None
        self.closing: Closing | None = None
        self.affordable = math.inf
        self._checked_at = self._passed_checks = 0

    @property
    def remaining(self) -> float:
        """The calls that the next plans may ask for."""
        if self.closing is not None:
            return self._ledger.remaining(self.closing.end)
        # An estimate of the time must not end a run, so the deadline itself has to.
        return min(self._in_budget, max(self.affordable, self._config.replications))

    @property
    def _in_budget(self) -> float:
        return self._ledger.remaining(self._config.budget)

    @property
    def is_timed(self) -> bool:
        """Whether time is expected to run out before the budget."""
        return self.affordable < self._in_budget

    @property
    def design_size(self) -> int:
        """The design takes at most a third of the calls that are expected, as of a budget."""
        config = self._config
        if not self.is_timed or config.initial_points is not None:
            return config.design_size
        third = (self._ledger.committed + self.remaining) // config.replications // 3
        return int(min(config.design_size, max(2, len(config.starts), third)))

    def expect(self, affordable: float) -> None:
        """Take a new estimate of the calls that fit into the time that is left."""
        if not self._config.preset.is_adaptive:
            return  # The paper's loop has no closing calls, and its points ignore the time.
        self.affordable = affordable
        if self.reason != TIME_LIMIT or self.closing is None:
            return
        end, choosing, measuring = self.closing
        spare = max(2 * (choosing + measuring), _SPARE_SHARE * end)
        if not self.remaining and not self._ledger.open_slots and affordable > spare:
            self.reopen()
        elif affordable <= measuring:
            self.stop_choosing()

    def finish(self) -> None:
        self.reason = self.reason or FINISHED

    def reopen(self) -> None:
        self.reason = self.closing = None

    def stop_choosing(self) -> None:
        assert self.closing is not None
        end = min(self.closing.end, self._ledger.committed + self.closing.measuring)
        self.closing = self.closing._replace(end=end)

    def reserved_calls(self, view: View) -> tuple[int, int]:
        """The calls that the search must leave for choosing the answer, and for measuring it."""
        if self.is_timed:
            return self._sizes(view, TIME_LIMIT, self._ledger.committed + int(self.remaining))
        return closing.closing_calls(self._ledger, self._config, view)

    def update(self, view: View, may_converge: bool) -> None:
        """Begin the closing calls if they are due."""
        if self.closing is not None:
            return
        if self.reason is None and self._is_out_of_time(view):
            self.reason = TIME_LIMIT
        elif self.reason is None and may_converge and self._has_converged(view):
            self.reason = CONVERGED
        if self.reason is not None:
            self.closing = self._closing_from_now(view, self.reason)

    def _is_out_of_time(self, view: View) -> bool:
        reserved = sum(self.reserved_calls(view)) if self.is_timed else 0
        return reserved > 0 and self.affordable < reserved + self._config.replications

    def _has_converged(self, view: View) -> bool:
        ledger, config = self._ledger, self._config
        if config.tolerance is None or self._in_budget <= sum(self.reserved_calls(view)):
            return False
        growth = _FRONT_GROWTH if config.goal.objectives else 1
        if len(ledger.recorded) <= growth * self._checked_at:
            return False
        self._checked_at = len(ledger.recorded)
        is_small = likely_gain(ledger, config, view) < config.tolerance
        self._passed_checks = self._passed_checks + 1 if is_small else 0
        return is_small and self._passed_checks >= checks_needed(view)

    def _sizes(self, view: View, reason: str, calls: int) -> tuple[int, int]:
        calls = max(calls, _SHORTEST_RUN[reason])
        return closing.closing_sizes(self._ledger, self._config, view, calls)

    def _closing_from_now(self, view: View, reason: str) -> Closing:
        ledger = self._ledger
        more = int(self.remaining) if reason == TIME_LIMIT else 0
        choosing, measuring = self._sizes(view, reason, ledger.committed + more)
        calls = choosing + measuring
        if made := sum(ledger.orders[i].replications for i in closing.confirmations(ledger)):
            choosing, calls = 0, max(0, measuring - made)
        elif self.affordable < calls:
            calls = max(measuring, int(self.affordable))
        return Closing(ledger.committed + int(min(calls, self._in_budget)), choosing, measuring)

    def state(self) -> dict[str, np.ndarray]:
        """A time limit holds for one sitting, so an ending that it caused is not kept."""
        counts = {"checked_at": self._checked_at, "passed_checks": self._passed_checks}
        arrays = {name: np.array(count) for name, count in counts.items() if count}
        if self.reason in (CONVERGED, FINISHED):
            arrays |= {"reason": np.array(self.reason), "terms": self._terms(self.reason)}
            arrays |= {} if self.closing is None else {"closing": np.array(self.closing)}
        return arrays

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self._checked_at = int(arrays.get("checked_at", 0))
        self._passed_checks = int(arrays.get("passed_checks", 0))
        if "reason" not in arrays:
            return
        if arrays["terms"] == self._terms(reason := str(arrays["reason"])):
            self.reason = reason
            if "closing" in arrays:
                end, choosing, measuring = arrays["closing"].tolist()
                end = min(end, self._config.budget or end)
                self.closing = Closing(end, choosing, measuring)

    def _terms(self, reason: str) -> np.ndarray:
        """The option that reopens a stored run when it changes."""
        config = self._config
        return np.array((config.tolerance if reason == CONVERGED else config.budget) or 0)
