"""The one table of observations: a row for each point, with the statistics of its calls."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_mambo.acquisition._settings import DEFAULTS, SearchSettings

BORROWED_FREEDOM = 6  # The pooled variance counts as this many repeats at each point.
_SEM_FREEDOM = 8  # A given sem counts as this many repeats.
_SELF_SUFFICIENT = 10  # From this many repeats on, a point's own variance is used.
_PROOF_AMONG_TIES = 20  # Twenty equal tosses rule out a chance of 14% or more, at the 5% level.
_PENALTY_RATIO = 1e4  # Values this many times as large as the others are penalties.
_FIRST_POINTS = 12
_NEIGHBOURS = 6
_BORROWED_CALLS = 4
_MOST_NEIGHBOURS_SEARCHED = 2000
_FLAKY = 0.3  # A point is flaky if its failure rate exceeds the safest points' by this.


def unit_of(values: np.ndarray) -> float:
    """A power of two near the values' spread, so that their squares neither vanish nor overflow."""
    values = values[~np.isnan(values)]
    gaps = np.abs(values / 2 - values[:1] / 2)
    gaps = gaps[gaps > 0][:8]  # Later values leave it as it is.
    if not len(gaps):
        return 1.0
    return float(2.0 ** np.floor(np.log2(np.quantile(gaps, 0.25, method="lower"))))


def rows_of_calls(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Given a label for each call's point, return each row's first call and each call's row."""
    _, first, inverse = np.unique(points, return_index=True, return_inverse=True)
    return np.sort(first), first.argsort().argsort()[inverse]


class Noise(NamedTuple):
    """The variance of one call, and the degrees of freedom behind it."""

    variance: float
    freedom: float

    @property
    def most(self) -> float:
        """The largest variance that the repeats leave plausible."""
        return self.variance * (2 + 8 / self.freedom**0.5) if self.freedom else np.inf


@dataclass(frozen=True)
class Output:
    """One output's statistics, with an entry for each row. Failed calls are left out.

    Attributes:
        means: The sample means, which are NaN where every call failed.
        squares, freedom: The sum of squares and the degrees of freedom of a point's repeats and
            given sems. Their ratio estimates the variance of one call.
        known: The variance of the mean if the point has a sem or many repeats, and otherwise 0.
        lowest, highest: The extreme values.
    """

    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray
    freedom: np.ndarray
    known: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, values: np.ndarray, sems: np.ndarray | None = None) -> "Output":
        """Summarise each call's row, value and sem. NaN marks a failed call or a missing sem."""
        n, valid = int(rows.max(initial=-1)) + 1, ~np.isnan(values)
        sems = np.full(len(values), np.nan) if sems is None else sems
        rows, values, sems = rows[valid], values[valid], sems[valid]
        # Measured from one of the point's own values, equal values have exactly no spread.
        origin, counts = np.full(n, np.nan), np.bincount(rows, minlength=n)
        origin[rows] = values
        means = origin + np.bincount(rows, values - origin[rows], n) / np.maximum(counts, 1)
        told = ~np.isnan(sems)
        given = np.bincount(rows[told], minlength=n)
        squares = np.bincount(rows, (values - means[rows]) ** 2, n)
        squares = squares + _SEM_FREEDOM * np.bincount(rows[told], sems[told] ** 2, n)
        freedom = np.maximum(counts - 1, 0) + _SEM_FREEDOM * given
        # Under skewed noise, a few values with a low mean also have a low variance by chance.
        trusted = (given > 0) | (counts >= _SELF_SUFFICIENT)
        known = np.where(trusted, squares / np.maximum(freedom * counts, 1), 0)
        lowest, highest = np.full(n, np.inf), np.full(n, -np.inf)
        np.minimum.at(lowest, rows, values)
        np.maximum.at(highest, rows, values)
        return cls(counts, means, squares, freedom, known, lowest, highest)

    def doubting(self, rows: np.ndarray) -> "Output":
        """Add the variance of all the means to the `known` variance of the rows in this mask."""
        if not rows.any() or not self.counts.any():
            return self
        return replace(self, known=self.known + rows * np.nanvar(self.means))

    def capped(self, ends: np.ndarray) -> "Output":
        """Bring each penalty's mean near the other means and the limit's two `ends`.

        It then still breaks the limit, but no longer sets the scale of a model.
        """
        if not self.is_penalty.any():
            return self
        sound = self.means[(self.counts > 0) & ~self.is_penalty]
        sound = np.append(sound, ends[np.isfinite(ends)])
        reach = np.ptp(sound) or np.abs(sound).max()
        near = self.means.clip(sound.min() - reach, sound.max() + reach)
        is_far = self.is_penalty & (np.abs(self.means - near) > _PENALTY_RATIO**0.5 * reach)
        means, known = np.where(is_far, near, self.means), np.where(is_far, 0, self.known)
        return replace(self, means=means, known=known)

    @property
    def pooled(self) -> Noise:
        freedom = float(self.freedom.sum())
        return Noise(float(self.squares.sum()) / max(freedom, 1), freedom)

    def variances(self, pooled: float, shrink: bool = True) -> np.ndarray:
        """The variance of one call at each point, shrunk toward `pooled`.

        Without `shrink`, only the points that have no repeats use `pooled`.
        """
        prior = BORROWED_FREEDOM if shrink else self.freedom == 0
        return (self.squares + prior * pooled) / (self.freedom + prior)

    def noise_at_best(self, levels: np.ndarray) -> Noise:
        """The likeliest `a` in a variance of `a + b h²`, at a height `h` above the least level.

        Noise often grows with the objective, and the first repeats are made far from the optimum.
        """
        rows = np.flatnonzero((self.freedom > 0) & np.isfinite(levels) & ~self.is_penalty)
        squares, freedom = self.squares[rows], self.freedom[rows]
        if not squares.any():
            return Noise(0.0, float(freedom.sum()))
        heights = levels[rows] - levels[rows].min()
        doublings = np.unique(heights[heights > 0])
        doublings = np.append(np.inf, doublings[:: 1 + len(doublings) // 32])
        shapes = 1 + np.square((heights / doublings[:, None]).clip(max=1e100))
        variances = (squares / shapes).sum(1) / freedom.sum()
        # Akaike's criterion adds 2 for the second parameter.
        losses = freedom.sum() * np.log(variances + 1e-300) + np.log(shapes) @ freedom
        best = np.argmin(losses + 2 * np.isfinite(doublings))
        return Noise(float(variances[best]), float(freedom.sum()))

    @cached_property
    def is_penalty(self) -> np.ndarray:
        """Which rows are many orders of magnitude larger than the others.

        Their repeats say nothing of the noise elsewhere. Only the first points set the threshold,
        since the values of a converging search also span many orders of magnitude.
        """
        sizes = np.minimum(np.abs(self.lowest), np.abs(self.highest))
        distinct, first = np.unique(sizes[(self.counts > 0) & (sizes > 0)], return_index=True)
        levels = np.sort(distinct[first.argsort()[:_FIRST_POINTS]])
        above = levels[1:][levels[1:] / _PENALTY_RATIO > levels[:-1]]
        return (self.counts > 0) & (sizes >= above.min(initial=np.inf) / _PENALTY_RATIO**0.5)

    @cached_property
    def is_noise_free(self) -> bool:
        """Whether equal repeats rule out noise. More are needed if different points also tie."""
        sound = (self.counts > 0) & ~self.is_penalty
        means, freedom = self.means[sound], self.freedom[sound]
        deviation = (self.squares[sound].sum() / max(freedom.sum(), 1)) ** 0.5
        if deviation > 1e-10 * unit_of(means):
            return False
        if freedom.sum() >= _PROOF_AMONG_TIES:
            return True
        _, level, points = np.unique(means, return_inverse=True, return_counts=True)
        return not self.has_ties and freedom[points[level] == 1].sum() >= 2

    @cached_property
    def has_ties(self) -> bool:
        """Whether different points often give one value, as counts and 0/1 outcomes do."""
        means = self.means[(self.counts > 0) & ~self.is_penalty]
        return len(np.unique(means)) < 0.8 * len(means)

    @property
    def is_event(self) -> bool:
        """Whether calls give one of two values, as an event that happens or does not."""
        return self.has_ties and len(self.levels) <= 2

    @cached_property
    def levels(self) -> np.ndarray:
        """The distinct values of single calls, as far as the extremes show them."""
        return np.unique([self.lowest[self.counts > 0], self.highest[self.counts > 0]])


@dataclass(frozen=True)
class Dataset:
    """Lower values of the objective are better.

    Attributes:
        X: The points, in the unit cube and in float64, in the order of their first calls.
        eligible: Which points have a value and may be the answer.
        failures: The failed calls at each point.
        outputs: The objective, then those under outcome constraints.
        limits: `2 x k`: the ends of those constraints.
        call_rows: The row of each call, in the order of their arrival.
        call_seeds: Each call's common seed, or -1 if it had its own or failed.
        unit: The unit in which the objective is held. Only the first few values change it.
        ceiling: Higher values of the objective are penalties.
        deterministic: The user has said that there is no noise.
        settings: The settings of the search that reads these data.
    """

    X: Tensor
    eligible: np.ndarray
    failures: np.ndarray
    outputs: list[Output]
    limits: np.ndarray
    call_rows: np.ndarray
    call_seeds: np.ndarray
    unit: float = 1.0
    ceiling: float = np.inf
    deterministic: bool = False
    settings: SearchSettings = DEFAULTS

    def __len__(self) -> int:
        return len(self.X)

    @property
    def objective(self) -> Output:
        return self.outputs[0]

    @property
    def limited(self) -> list[Output]:
        return self.outputs[1:]

    @property
    def calls(self) -> int:
        return len(self.call_rows)

    @cached_property
    def noise_free(self) -> np.ndarray:
        """For each output, whether it is known to have no noise."""
        return np.array([self.deterministic or output.is_noise_free for output in self.outputs])

    @cached_property
    def noises(self) -> list[Noise]:
        """The one estimate of each output's noise, where the objective is best."""
        noises = [output.noise_at_best(self.objective.lowest) for output in self.outputs]
        for i, (output, ends) in enumerate(zip(self.limited, self.limits.T, strict=True), 1):
            if not self.noise_free[i]:
                noises[i] = noises[i]._replace(
                    variance=max(noises[i].variance, _variance_at_limit(output, ends))
                )
        return noises

    def violations(self, means: np.ndarray) -> np.ndarray:
        """By how much `... x k` means break each limit; NaN where they are missing."""
        return np.maximum(self.limits[0] - means, means - self.limits[1]).clip(0)

    @cached_property
    def fails_by_chance(self) -> bool:
        return bool(((self.failures > 0) & self.eligible).any())

    @cached_property
    def is_flaky(self) -> np.ndarray:
        """Which points fail far more often than the safest do, judged with their neighbours.

        While no point has both failed and succeeded, failures are taken to be certain, and no
        point is flaky.
        """
        failures, calls = self.failures, self.failures + self.objective.counts
        if not self.fails_by_chance:
            return np.zeros(len(calls), dtype=bool)
        nearest = self.neighbours(_NEIGHBOURS)
        around = failures[nearest].sum(1) / np.maximum(calls[nearest].sum(1), 1)
        risks = (failures + _BORROWED_CALLS * around) / (calls + _BORROWED_CALLS)
        return risks > np.quantile(risks[self.eligible], 0.1) + _FLAKY

    def borders_failure(self, row: int) -> bool:
        """Whether a call has failed at one of the points nearest to this row."""
        if not self.failures.any():
            return False
        distances = (self.X - self.X[row]).square().sum(1).cpu().numpy()
        return bool(self.failures[distances.argsort(kind="stable")[: 1 + _NEIGHBOURS]].any())

    def neighbours(self, count: int) -> np.ndarray:
        """For each row, up to this many of the nearest others. Long runs search a sample."""
        stride = 1 + len(self) // _MOST_NEIGHBOURS_SEARCHED
        distances = torch.cdist(self.X, self.X[::stride])
        distances[::stride].fill_diagonal_(torch.inf)  # No point is its own neighbour.
        count = min(count, distances.shape[1] - 1)
        return stride * distances.topk(count, largest=False).indices.cpu().numpy()

    def seed_shares(self, rows: np.ndarray) -> np.ndarray:
        """For each of `rows`, the share of its calls that had each common seed."""
        place = np.full(len(self.X), -1)
        place[rows] = np.arange(len(rows))
        chosen = (self.call_seeds >= 0) & (place[self.call_rows] >= 0)
        seeds, column = np.unique(self.call_seeds[chosen], return_inverse=True)
        shares = np.zeros((len(rows), len(seeds)))
        np.add.at(shares, (place[self.call_rows[chosen]], column), 1)
        return shares / np.maximum(self.objective.counts[rows], 1)[:, None]


def _variance_at_limit(output: Output, ends: np.ndarray) -> float:
    """The least variance of an event or a count whose mean lay on the limit.

    Equal repeats of a rare event show no noise, but a few of them do not prove that it is rarer
    than the limit allows.
    """
    levels = output.levels
    if not (output.has_ties or len(levels) <= 2):
        return 0.0
    if np.isin(levels, (0, 1)).all():
        levels = np.array([0.0, 1.0])
    inner = ends[(levels[0] < ends) & (ends < levels[-1])]
    above = np.searchsorted(levels, inner)
    return float(((inner - levels[above - 1]) * (levels[above] - inner)).max(initial=0))
