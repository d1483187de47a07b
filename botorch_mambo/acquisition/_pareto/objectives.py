"""Several objectives, their common scale, and the scalarisations that the regions minimise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from botorch_mambo.acquisition._dataset import Dataset, Output
from botorch_mambo.acquisition._outliers import PENALTY_GAP, in_units
from botorch_mambo.acquisition._pareto.hypervolume import non_dominated

# The scalarisations work in units of the front's extent. On a concave quarter circle, a minimum
# lies between the ends only if the sharpness exceeds √2.
SHARPNESS = 3.0
# A region at an end of the front settles where the trade-off is `exp(SHARPNESS (END - 1))` to 1.
END = 1.6
# A reported front has at most this many points. The search ignores differences below this share
# of the front's extent.
MOST_POINTS, RESOLUTION = 30, 0.01


def offsets_of(m: int) -> np.ndarray:
    """A row for each region: the middle, the best of each objective, and the places between."""
    between = END / 2 if m == 2 else END - 0.2
    return np.vstack([np.zeros(m), END * np.eye(m), -between * np.eye(m)])


class Scale(NamedTuple):
    """It maps the part of the front that is of interest to about `[-1, 0]` in each objective."""

    nadir: np.ndarray
    extent: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return in_units(values - self.nadir, self.extent)


def scalarise(scaled: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The smooth Chebyshev scalarisation. An objective counts the more, the higher its offset."""
    with np.errstate(invalid="ignore"):
        return logsumexp(SHARPNESS * (scaled + offsets), axis=-1) / SHARPNESS


@dataclass(frozen=True)
class Objectives:
    """Each objective is in the unit of its dataset.

    Attributes:
        datasets: One for each objective, with the same rows. The first has the limits.
        values, sems: `calls x m`. A call that lacks one objective has failed.
        reference: The worst values of interest; infinite where none is given.
        doubtful: The rows whose points the unit cube cannot represent.
    """

    datasets: list[Dataset]
    values: np.ndarray
    sems: np.ndarray
    reference: np.ndarray
    doubtful: np.ndarray

    def __len__(self) -> int:
        return len(self.datasets)

    @cached_property
    def means(self) -> np.ndarray:
        return np.stack([dataset.objective.means for dataset in self.datasets], 1)

    @cached_property
    def deviations(self) -> np.ndarray:
        """The standard deviation of one call's noise."""
        return np.sqrt([dataset.noises[0].variance for dataset in self.datasets])

    @cached_property
    def shows_noise(self) -> np.ndarray:
        """For each objective, whether its repeats have differed or a positive sem was given."""
        return np.array(
            [not each.noise_free[0] and each.objective.squares.any() for each in self.datasets]
        )

    @cached_property
    def is_penalised(self) -> np.ndarray:
        """Which rows hold a penalty in place of some objective's value.

        A penalty lies far above all other values, and so may a real value of an objective that
        spans decades. Only a penalty is about the same at several points.
        """
        penalised = np.zeros(len(self.means), dtype=bool)
        for means, ceiling in zip(self.means.T, self._ceilings, strict=True):
            rows = np.flatnonzero(means > ceiling)
            rows = rows[means[rows].argsort()]
            is_same = np.diff(means[rows]) <= (means[rows[1:]] - ceiling) / PENALTY_GAP
            if is_same.all() and len(rows) > 1:
                penalised[rows] = True
        return penalised

    @property
    def units(self) -> np.ndarray:
        return np.array([dataset.unit for dataset in self.datasets])

    @cached_property
    def _ceilings(self) -> np.ndarray:
        return np.array([dataset.ceiling for dataset in self.datasets])

    @cached_property
    def _sound(self) -> np.ndarray:
        """The rows that set the scale: eligible, unpenalised and feasible ones, if any exist."""
        first, rows = self.datasets[0], np.flatnonzero(~np.isnan(self.means).any(1))
        limited = np.stack([output.means for output in first.outputs], 1)[:, 1:]
        is_feasible = (first.violations(limited) == 0).all(1)
        for wanted in np.stack(
            [first.eligible, (self.means <= self._ceilings).all(1), is_feasible]
        ):
            rows = rows[wanted[rows]] if wanted[rows].any() else rows
        return rows

    @cached_property
    def leaders(self) -> np.ndarray:
        """The rows on the front of the sample means, less those that are nearly dominated."""
        rows = self._sound[non_dominated(self.means[self._sound])]
        means, ranges = self.means[rows], np.ptp(self.means[rows], 0)
        kept: list[int] = []
        tolerance = np.maximum(2 * self.deviations, RESOLUTION * ranges)
        for i in (
            ((means - means.min(0)) / np.where(ranges, ranges, 1)).sum(1).argsort(kind="stable")
        ):
            if not (means[kept] <= means[i] + tolerance).all(1).any():
                kept.append(i)
        return rows[kept]

    @cached_property
    def scale(self) -> Scale:
        front = self.means[self.leaders]
        nadir, extent = np.minimum(front.max(0), self.reference), np.ptp(front, 0)
        if len(inside := front[(front < self.reference).all(1)]):
            extent = np.maximum(nadir - inside.min(0), extent / 3)
        # If one point beats all others, the front has no extent, so use the values' spread.
        recent = self.means[self._sound[-self.datasets[0].settings.recent_rows :]]
        spread = np.median(np.abs(recent - np.median(recent, 0)), 0)
        extent = np.maximum(extent, 3 * np.maximum(spread, self.deviations))
        return Scale(nadir, np.where(extent, extent, np.where(recent.std(0), recent.std(0), 1)))

    def scalarised(self, offsets: np.ndarray) -> Dataset:
        """The first dataset, with one objective made of all."""
        first, scaled = self.datasets[0], self.scale(self.values)
        values = scalarise(scaled, offsets)
        weights = np.exp(np.minimum(SHARPNESS * (scaled + offsets - values[:, None]), 0))
        sems = np.where([each.noise_free[0] for each in self.datasets], 0, self.sems)
        sems = np.linalg.norm(weights * in_units(sems, self.scale.extent), axis=1)
        sems[np.isnan(self.sems).all(1)] = np.nan
        objective = Output.of(first.call_rows, values, sems).doubting(self.doubtful)
        sound = values[(self.values <= self._ceilings).all(1)]
        ceiling = sound.max() if len(sound) else np.inf
        return replace(first, outputs=[objective, *first.limited], unit=1.0, ceiling=ceiling)


class Scalarisation(NamedTuple):
    """A scalarisation with a frozen scale, so that a model of it can take later calls."""

    scale: Scale
    units: np.ndarray
    offsets: np.ndarray

    @classmethod
    def random(cls, objectives: Objectives, seed: int) -> "Scalarisation":
        offsets = np.random.default_rng(seed).random(len(objectives))
        return cls(objectives.scale, objectives.units, offsets)

    def __call__(self, objectives: Objectives, values: np.ndarray | None = None) -> np.ndarray:
        """Scalarise `... x m` values, by default those of the calls."""
        values = objectives.values if values is None else values
        return scalarise(self.scale(values * (objectives.units / self.units)), self.offsets)
