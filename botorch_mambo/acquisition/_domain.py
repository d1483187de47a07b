"""Where the search may go."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

_PERSISTENT = 6  # Pins count as persistent once this many points in a row have them.
_COARSE_STEP = 0.099
_AT_BOUND = 0.01


class Tangents(NamedTuple):
    """Constraints near a point: `excess + normals @ offset` must be zero or less."""

    normals: Tensor
    excess: Tensor


@dataclass(frozen=True)
class Domain:
    """The unit cube, as far as it can be evaluated. Tensors here are in float64.

    Attributes:
        steps: For each column, the distance between its values; 0 if it is continuous.
        choices: The columns of each one-hot input.
        pinned: The columns that `snap` holds at given values.
        snap: Moves points to near ones that can be evaluated.
        is_new: Says of each point whether it was never asked for.
        tangents: The constraints at a point, if there are any.
        resolution: The least offset that the user's dtype and bounds can show.
    """

    steps: Tensor
    choices: list[Tensor]
    pinned: Tensor
    snap: Callable[[Tensor], Tensor]
    is_new: Callable[[Tensor], Tensor]
    tangents: Callable[[Tensor], Tangents] | None = None
    resolution: Tensor | float = 0.0

    def within_reach(self, X: Tensor) -> Tensor:
        """Which rows have the pinned values, if the pins are persistent; otherwise every row."""
        agrees = self._agrees(X)
        return agrees if self._are_persistent(agrees) else torch.ones_like(agrees)

    def short_of_bounds(self, X: Tensor, start: Tensor, share: float) -> Tensor:
        """`X`, with each continuous input at most this share of the way from `start` to a bound.

        A simulator's cost often blows up at a bound. From very near one, `X` may reach it.
        """
        low = (start - share * start).where(start > _AT_BOUND, -torch.inf)
        high = (start + share * (1 - start)).where(1 - start > _AT_BOUND, torch.inf)
        return X.clamp(low, high).where(self.steps == 0, X)

    def with_repeats(self) -> "Domain":
        """The same domain, in which known points may be proposed too."""
        return replace(self, is_new=lambda X: torch.ones_like(X[:, 0], dtype=torch.bool))

    def is_context(self, X: Tensor) -> bool:
        """Whether some inputs are pinned, at values that the latest rows did not all have."""
        is_partly_pinned = bool(self.pinned.any() and not self.pinned.all())
        return is_partly_pinned and not self._agrees(X[-_PERSISTENT:]).all()

    def _agrees(self, X: Tensor) -> Tensor:
        if not self.pinned.any():
            return torch.ones_like(X[:, 0], dtype=torch.bool)
        return torch.isclose(X, self.snap(X[-1:]))[:, self.pinned].all(1)

    @staticmethod
    def _are_persistent(agrees: Tensor) -> bool:
        return len(agrees) >= _PERSISTENT and bool(agrees[-_PERSISTENT:].all())

    @property
    def is_coarse(self) -> Tensor:
        """Which columns belong to unordered options, or to an input with ten values or fewer."""
        return self.steps > _COARSE_STEP

    @property
    def coarse_share(self) -> float:
        """The share of the inputs that are coarse."""
        extra = sum(len(columns) - 1 for columns in self.choices)
        return (int(self.is_coarse.sum()) - extra) / (len(self.steps) - extra)

    def least_deviations(self, changes: float) -> Tensor:
        """The deviations that change this many discrete inputs, as in CMA-ES with margin."""
        variances = self.steps.square()
        for columns in self.choices:
            variances[columns] = 2 / len(columns)  # A switch changes two of its columns.
        inputs = int(self.steps.count_nonzero()) - sum(len(each) - 1 for each in self.choices)
        return (changes * variances / max(inputs, 1)).sqrt().clamp_min(self.resolution)


def repeats(points: Tensor, earlier: Tensor) -> Tensor:
    """Which points equal one of those before them, or one of the `earlier` ones."""
    same = torch.cdist(points, torch.cat([earlier, points]), p=1) == 0
    return same.tril(len(earlier) - 1).any(1)
