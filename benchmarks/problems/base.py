"""What every benchmark problem offers."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass
class Problem:
    """A noisy minimisation problem on the unit cube."""

    dim: int
    active_dim: int
    observe: Callable[[Tensor], float]
    score: Callable[[Tensor], float]  # regret where the optimum is known, else the mean value
    test_score: Callable[[Tensor], float] | None = None
    offset: float = 0.0  # the mean value less the score
    levels: int | None = None  # Every input is a whole number below this, in cells of equal width.
    simulate: Callable[[Tensor, int], float] | None = None  # one call on a given stream
