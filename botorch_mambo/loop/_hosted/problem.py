"""What a host tells the loop: its problem, its settings and its trials."""

import json
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint

from botorch_mambo._readers.objectives import SIGNS
from botorch_mambo._readers.outcomes import Goal, Outcome
from botorch_mambo._space.box import Box, Ranges
from botorch_mambo._space.choice import Choice
from botorch_mambo._space.space import Space
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._presets import PRESETS

_MOST_INITIAL_POINTS = 12  # A host gives no budget, and its studies are often short.
_PERSISTENT_AFTER = 2
# Tuned. A poor design point costs little if the host stops it early, so the design is this much
# larger. A wider start also keeps the search out of basins that are good only in the first steps.
_DESIGN_GROWTH = 3


class Input(NamedTuple):
    """One input, with the options that `MamBO` has for it.

    Attributes:
        listed: It takes the positions of its options, from 0 to `high`. A value that is not among
            them has a negative position.
        pinned: It was searched, and is now held at `low`.
        options: What a result shows for a listed input, in place of the positions.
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
    options: tuple[Any, ...] = ()


class Settings(NamedTuple):
    preset: str
    seed: int
    initial_points: int | None
    device: str | None


class Trial(NamedTuple):
    """One of the host's trials, at the point `x`.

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
    """What the host wants optimised.

    Attributes:
        direction: Of the first objective, which is an outcome's `value`.
        linear: Rows `(weights, low, high)` on the inputs.
        limits: `(name, low, high)` for an outcome's metrics.
        objectives: For a front, `(name, direction, reference)` of each. All but the first are
            among an outcome's metrics, and a reference of `None` is inferred.
        stops_early: The host stops poor trials early, so they cost little.
        metric: The name of a single objective.
    """

    inputs: tuple[Input, ...]
    direction: str
    linear: tuple[tuple[tuple[float, ...], float, float], ...] = ()
    limits: tuple[tuple[str, float, float], ...] = ()
    objectives: tuple[tuple[str, str, float | None], ...] = ()
    stops_early: bool = False
    metric: str | None = "objective"

    @property
    def has_free_input(self) -> bool:
        return any(each.low < each.high for each in self.inputs)

    def fingerprint(self, preset: str) -> int:
        """A checksum that snapshots store. Newer fields count only if set, so old sums hold."""
        inputs = [[*each[:6], *filter(None, (each.step, each.pinned))] for each in self.inputs]
        parts = [inputs, self.direction, self.linear, self.limits, *self.objectives]
        return zlib.crc32(json.dumps([parts, preset]).encode())

    def with_persistent_pins(self, pins: np.ndarray, trials: Iterable[Trial]) -> "Problem":
        """A copy in which an input is fixed if the latest trials had its value in `pins` too.

        An input that is given for one trial leaves the search where it is. One that stays fixed
        must move the search, since the best point so far may be out of reach.
        """
        latest = [trial.x for trial in trials][-_PERSISTENT_AFTER:]
        persistent = np.all([x == pins for x in latest] or [np.zeros(len(pins))], axis=0)
        inputs = tuple(
            Input(each.name, at, at, pinned=True) if persists else each
            for each, at, persists in zip(self.inputs, pins.tolist(), persistent, strict=True)
        )
        fixed = self._replace(inputs=inputs)
        return fixed if fixed.has_free_input else self

    def on_slice(self, trials: Mapping[str, Trial]) -> Mapping[str, Trial]:
        """The trials that agree with the `pinned` inputs. Others could draw the search away."""
        pins = [(i, each.low) for i, each in enumerate(self.inputs) if each.pinned]
        return {key: t for key, t in trials.items() if all(t.x[i] == at for i, at in pins)}

    def best_of_each_objective(self, trials: Iterable[Trial]) -> list[Trial]:
        """The best trial by each objective that some trial has."""
        first = self.objectives[0][0] if self.objectives else ""
        outputs = [(each, each.outcome.outputs(first)) for each in trials if each.outcome]
        best = []
        for name, direction, _ in self.objectives or [(first, self.direction, None)]:
            values = np.array([own.get(name, (np.nan,))[0] for _, own in outputs])
            if np.isfinite(values).any():
                best.append(outputs[np.nanargmin(SIGNS[direction] * values)][0])
        return best

    def _goal(self) -> Goal:
        limits = {name: (low, high) for name, low, high in self.limits}
        if not self.objectives:
            return Goal.of(self.metric, limits)
        directions = {name: direction for name, direction, _ in self.objectives}
        return Goal.of(None, limits, directions, {name: end for name, _, end in self.objectives})

    def space(self, device: str | None) -> Space:
        inputs = self.inputs
        ranges = Ranges(
            np.array([(each.low, each.high) for each in inputs], dtype=float).T,
            tuple(each.name for each in inputs),
            {
                i: Choice(each.options or range(int(each.high) + 1), ordered=not each.unordered)
                for i, each in enumerate(inputs)
                if each.listed
            },
            gives_dicts=True,
        )
        box = Box(
            ranges,
            integer=[i for i, each in enumerate(inputs) if each.integer and not each.listed],
            log_scale=[i for i, each in enumerate(inputs) if each.log_scale],
            step=np.array([each.step for each in inputs]),
            device=device,
        )
        return Space(box, [LinearConstraint([row], low, high) for row, low, high in self.linear])

    def config(self, settings: Settings) -> Config:
        space = self.space(settings.device)
        size, preset = settings.initial_points, PRESETS[settings.preset]
        if size is None and preset.is_adaptive:
            size = min(preset.initial_points(int(space.box.free.sum())), _MOST_INITIAL_POINTS)
            if self.stops_early:
                size *= _DESIGN_GROWTH
        return Config(
            space,
            self._goal(),
            self.direction,
            settings.seed,
            settings.preset,
            initial_points=size,
            # A trial may be many runs already, so no preset makes every point take several.
            replications=1,
            floor=0,
            checks_staleness=not self.stops_early,
        )
