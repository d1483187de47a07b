"""Final values for trials that were stopped before their end."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from botorch_mambo._space.space import Space
from botorch_mambo.loop._hosted.fidelity import FidelityModel, Report

HUGE = 1e300  # People write the largest float for infinity, so larger values count as infinite.
_RECENT = 10
_MOST_PEERS = 200
_LEAST_COMPLETE, _LEAST_STOPPED = 3, 8  # With fewer trials, a model of the steps would only guess.


def infinite_if_huge(value: float) -> float:
    return math.copysign(math.inf, value) if abs(value) > HUGE else value


def final_value(reported: float, peers: Sequence[tuple[float, float]], sign: int = 1) -> float:
    """What a stopped trial would have reached, if trials keep their order as they go on.

    This matches quantiles, so the reports may be on any scale that rises with the final value. The
    trial was stopped for lagging, and so is never taken to beat the best of its `peers`.

    Args:
        reported: Its last value.
        peers: For each trial that went further, its value at that step and its final one.
        sign: 1 if lower values are better, or else -1.
    """
    early, final = np.sort(sign * np.clip(peers, -HUGE, HUGE), axis=0).T
    reported = sign * min(max(reported, -HUGE), HUGE)
    slope = float(np.ptp(final)) / float(np.ptp(early)) if np.ptp(early) and np.ptp(final) else 1.0
    beyond = min(slope * float(reported - early[-1]), HUGE) if reported > early[-1] else 0
    return sign * float(np.interp(reported, early, final) + beyond)


class Curve(NamedTuple):
    """A trial's learning curve, on which lower values are better.

    Attributes:
        reports: Its values by step.
        final: Its value, or `None` if it was stopped.
    """

    x: np.ndarray
    reports: Mapping[Any, float]
    final: float | None = None

    @property
    def last_step(self) -> float:
        """The last step that it reported. A complete trial has passed every step."""
        return max(self.reports, default=-math.inf) if self.final is None else math.inf

    @property
    def has_diverged(self) -> bool:
        return self.last_step in self.reports and not math.isfinite(self.reports[max(self.reports)])


class FinalValues:
    """Estimates the final values of stopped trials from the `curves` of a study, in two parts.

    1. The last report is ranked among those of the complete trials at that step, and is given the
       final value of the same rank. See `final_value`.
    2. Some inputs, such as a low learning rate, start slowly and end well. A `FidelityModel` of the
       values from part 1 learns this, and moves each value by the change that it expects.
    """

    def __init__(self, curves: Sequence[Curve], space: Space | None, seed: int) -> None:
        self._complete = [each for each in curves if each.final is not None][-_MOST_PEERS:]
        stopped = [each for each in curves if each.final is None and each.reports]
        stopped = [each for each in stopped if not each.has_diverged][-_MOST_PEERS:]
        self._known = [(each, each.final) for each in self._complete if each.final is not None]
        # The trials that went furthest come first, since they may be peers of the others.
        for curve in sorted(stopped, key=lambda each: -each.last_step):
            self._known.append((curve, self._by_rank(curve)))
        self._model = None
        enough = len(self._complete) >= _LEAST_COMPLETE and len(stopped) >= _LEAST_STOPPED
        if enough and space is not None:
            self._model = FidelityModel(self._reports(stopped), space, seed)

    def of(self, curve: Curve) -> float:
        """The final value of a stopped trial, or NaN if it is to count as failed."""
        if curve.has_diverged:
            return math.nan
        value = self._by_rank(curve)
        if self._model is None or not curve.reports:
            return value
        best = min(final for each, final in self._known if each.final is not None)
        return max(self._model.at_end(Report(curve.x, curve.last_step, value)), best)

    def _by_rank(self, curve: Curve) -> float:
        for step, reported in sorted(curve.reports.items(), reverse=True):
            if math.isfinite(reported) and (peers := self._peers_at(step)):
                return final_value(reported, peers)
            if not self._complete:  # There is no other scale yet than that of the reports.
                return reported
        # All that is known is that the trial lagged.
        recent = self._known[: len(self._complete)][-_RECENT:] or self._known
        return max((final for _, final in recent), default=math.nan)

    def _peers_at(self, step: float) -> list[tuple[float, float]]:
        """The report at this step and the final value of each complete trial.

        Until a trial completes, those that were stopped at a later step serve in their place.
        """
        return [
            (curve.reports[step], final)
            for curve, final in self._known[: len(self._complete) or None]
            if curve.last_step > step and math.isfinite(curve.reports.get(step, math.nan))
        ]

    def _reports(self, stopped: Sequence[Curve]) -> list[Report]:
        """Each trial's last value, and its earlier ones at the steps where most were stopped."""
        steps, counts = np.unique([each.last_step for each in stopped], return_counts=True)
        rungs = steps[(-counts).argsort(kind="stable")[:2]].tolist()
        peers = {step: self._peers_at(step) for step in rungs}
        reports = []
        for curve, value in self._known:
            reports.append(Report(curve.x, curve.last_step, value))
            for step in rungs:
                has_passed = step < curve.last_step and peers[step]
                if has_passed and math.isfinite(curve.reports.get(step, math.nan)):
                    early = final_value(curve.reports[step], peers[step])
                    reports.append(Report(curve.x, step, early))
        return reports
