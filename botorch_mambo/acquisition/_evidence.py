"""What the search knows: where it may go, and what the calls so far have shown."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_PROOF_AMONG_TIES = 20
_NEIGHBOURS = 6
_BORROWED_CALLS = 4
_MOST_WITNESSES = 2000
_FLAKY = 0.3


@dataclass(frozen=True)
class Domain:
    """The unit cube, as far as it can be evaluated.

    Attributes:
        steps: For each column, the distance between its values; 0 if it is continuous.
        choices: The columns of each one-hot input.
        snap: Moves points to near ones that can be evaluated.
        is_new: Says of each point whether it was never asked for.
    """

    steps: Tensor
    choices: list[Tensor]
    snap: Callable[[Tensor], Tensor]
    is_new: Callable[[Tensor], Tensor]
    has_constraints: bool = False


class Noise(NamedTuple):
    """The variance of one call, and the degrees of freedom behind it."""

    variance: float
    freedom: float


@dataclass(frozen=True)
class Output:
    """One output's statistics, with an entry for each point. Failed calls are left out.

    Attributes:
        means: NaN where every call failed.
        squares, freedom: What a point's repeats and sems say of the variance of one call.
        known: The variance of the mean where the point alone tells it well, and else 0.
        lowest, highest: The extreme values.
    """

    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray
    freedom: np.ndarray
    known: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    def noise(self, rows: np.ndarray | slice = slice(None)) -> Noise:
        """Pooled over `rows`, or over all points if those have no repeat."""
        if not self.freedom[rows].any():
            rows = slice(None)
        freedom = float(self.freedom[rows].sum())
        return Noise(float(self.squares[rows].sum()) / max(freedom, 1), freedom)

    @cached_property
    def has_ties(self) -> bool:
        """Whether different points often give one value, as counts and 0/1 outcomes do."""
        means = self.means[self.counts > 0]
        return len(np.unique(means)) < 0.8 * len(means)

    @property
    def is_noise_free(self) -> bool:
        """Repeats that agree prove little where values can agree by chance."""
        variance, freedom = self.noise()
        return variance < 1e-20 and freedom >= (_PROOF_AMONG_TIES if self.has_ties else 2)


@dataclass(frozen=True)
class Evidence:
    """A row for each point with a call. Lower values of the objective are better.

    Attributes:
        X: The points, in the unit cube.
        eligible: Which points have a value and may be the answer.
        failures: The failed calls at each point.
        limited: The outputs with limits, which are the `2 x k` array `limits`.
        call_rows: The row of each call, in the order of their arrival.
        call_streams: Each call's common seed, or -1 if it had its own or failed.
        pending: New points that are being evaluated.
    """

    X: Tensor
    eligible: np.ndarray
    failures: np.ndarray
    objective: Output
    limited: list[Output]
    limits: np.ndarray
    call_rows: np.ndarray
    call_streams: np.ndarray
    pending: Tensor

    @property
    def calls(self) -> int:
        return len(self.call_rows)

    @property
    def is_paired(self) -> bool:
        """Whether points share seeds, which cancels much of the noise that repeats show."""
        return bool((self.call_streams >= 0).any())

    @cached_property
    def fails_by_chance(self) -> bool:
        return bool(((self.failures > 0) & self.eligible).any())

    @cached_property
    def is_flaky(self) -> np.ndarray:
        """Which points fail far more often than the safest do, judged with their neighbours.

        One success proves a point sound only while no point has both failed and succeeded.
        """
        failures, calls = self.failures, self.failures + self.objective.counts
        if not self.fails_by_chance:
            return np.zeros(len(calls), dtype=bool)
        stride = 1 + len(calls) // _MOST_WITNESSES
        distances = torch.cdist(self.X, self.X[::stride])
        distances[::stride].fill_diagonal_(torch.inf)  # No point is its own witness.
        count = min(_NEIGHBOURS, distances.shape[1] - 1)
        nearest = stride * distances.topk(count, largest=False).indices.cpu().numpy()
        around = failures[nearest].sum(1) / np.maximum(calls[nearest].sum(1), 1)
        risks = (failures + _BORROWED_CALLS * around) / (calls + _BORROWED_CALLS)
        return risks > np.quantile(risks[self.eligible], 0.1) + _FLAKY

    def stream_shares(self, rows: np.ndarray) -> np.ndarray:
        """For each of `rows`, the share of its calls that had each common seed."""
        place = np.full(len(self.X), -1)
        place[rows] = np.arange(len(rows))
        chosen = (self.call_streams >= 0) & (place[self.call_rows] >= 0)
        streams, column = np.unique(self.call_streams[chosen], return_inverse=True)
        shares = np.zeros((len(rows), len(streams)))
        np.add.at(shares, (place[self.call_rows[chosen]], column), 1)
        return shares / np.maximum(self.objective.counts[rows], 1)[:, None]
