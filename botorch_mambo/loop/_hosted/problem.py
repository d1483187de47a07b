"""What a host tells the loop: its problem, its settings and its trials."""

import json
import zlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint

from botorch_mambo._readers.outcomes import Goal, Outcome
from botorch_mambo._space.box import Box, Ranges
from botorch_mambo._space.choice import Choice
from botorch_mambo._space.space import Space
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._presets import PRESETS

_MOST_INITIAL_POINTS = 12  # A host tells of no budget, and its studies are often short.
_STANDING_AFTER = 2


class Input(NamedTuple):
    """
    Attributes:
        listed: It takes the positions of its options, from 0 to `high`. A value that is not among
            them has a negative position.
        pinned: It was searched, and is now held at `low`.
    """

    name: str
    low: float
    high: float
    integer: bool = False
    log_scale: bool = False
    unordered: bool = False
    listed: bool = False
    step: float = 0.0
    pinned: bool = False


class Settings(NamedTuple):
    preset: str
    seed: int
    initial_points: int | None
    device: str | None


class Trial(NamedTuple):
    """
    Attributes:
        outcome: `None` while it runs.
        searched: A loop proposed it, in this process or another.
        barred: Its point must not be proposed again.
    """

    x: np.ndarray
    outcome: Outcome | None
    searched: bool = False
    barred: bool = False

    def is_like(self, other: "Trial | None") -> bool:
        if other is None or other is self:
            return other is self
        # NaN is not equal to itself, but prints the same.
        return np.array_equal(self.x, other.x) and repr(self.outcome) == repr(other.outcome)


class Problem(NamedTuple):
    """
    Attributes:
        direction: Of the first objective, which is an outcome's `value`.
        linear: Rows `(weights, low, high)` on the inputs.
        limits: `(name, low, high)` for an outcome's metrics.
        objectives: For a front, `(name, direction, reference)` of each. All but the first are
            among an outcome's metrics, and a reference of `None` is inferred.
    """

    inputs: tuple[Input, ...]
    direction: str
    linear: tuple[tuple[tuple[float, ...], float, float], ...] = ()
    limits: tuple[tuple[str, float, float], ...] = ()
    objectives: tuple[tuple[str, str, float | None], ...] = ()

    def fingerprint(self, preset: str) -> int:
        """Stored snapshots hold it, so what later versions added counts only where it is used."""
        inputs = [[*each[:6], *filter(None, (each.step, each.pinned))] for each in self.inputs]
        parts = [inputs, self.direction, self.linear, self.limits, *self.objectives]
        return zlib.crc32(json.dumps([parts, preset]).encode())

    def with_standing(self, pins: np.ndarray, trials: Iterable[Trial]) -> "Problem":
        """With the inputs fixed whose `pins` the latest trials have had too.

        A pin for one trial leaves the search where it is. One that stays must move it, since the
        best point so far may be out of reach.
        """
        latest = [trial.x for trial in trials][-_STANDING_AFTER:]
        standing = np.all([x == pins for x in latest] or [np.zeros(len(pins))], axis=0)
        inputs = tuple(
            Input(each.name, at, at, pinned=True) if stands else each
            for each, at, stands in zip(self.inputs, pins.tolist(), standing, strict=True)
        )
        return self._replace(inputs=inputs) if any(i.low < i.high for i in inputs) else self

    def on_slice(self, trials: Mapping[str, Trial]) -> Mapping[str, Trial]:
        """Those that agree with the `pinned` inputs. Others would draw the search to their best."""
        pins = [(i, each.low) for i, each in enumerate(self.inputs) if each.pinned]
        return {key: t for key, t in trials.items() if all(t.x[i] == at for i, at in pins)}

    def _goal(self) -> Goal:
        limits = {name: (low, high) for name, low, high in self.limits}
        if not self.objectives:
            return Goal.of("objective", limits)
        directions = {name: direction for name, direction, _ in self.objectives}
        return Goal.of(None, limits, directions, {name: end for name, _, end in self.objectives})

    def config(self, settings: Settings) -> Config:
        inputs = self.inputs
        ranges = Ranges(
            np.array([(each.low, each.high) for each in inputs], dtype=float).T,
            tuple(each.name for each in inputs),
            {
                i: Choice(range(int(each.high) + 1), ordered=not each.unordered)
                for i, each in enumerate(inputs)
                if each.listed
            },
        )
        box = Box(
            ranges,
            integer=[i for i, each in enumerate(inputs) if each.integer and not each.listed],
            log_scale=[i for i, each in enumerate(inputs) if each.log_scale],
            step=np.array([each.step for each in inputs]),
            device=settings.device,
        )
        size, preset = settings.initial_points, PRESETS[settings.preset]
        if size is None and preset.is_adaptive:
            size = min(preset.initial_points(int(box.free.sum())), _MOST_INITIAL_POINTS)
        return Config(
            Space(box, [LinearConstraint([row], low, high) for row, low, high in self.linear]),
            self._goal(),
            self.direction,
            settings.seed,
            settings.preset,
            initial_points=size,
            # A trial may be many runs already, so no preset makes every point take several.
            replications=1,
            floor=0,
        )
