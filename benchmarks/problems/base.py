"""What every benchmark problem offers."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean

from torch import Tensor


@dataclass
class Problem:
    """A noisy minimisation problem on the unit cube.

    A discrete input has a cell of equal width for each of its `levels`.
    """

    dim: int
    active_dim: int
    observe: Callable[[Tensor], float]
    score: Callable[[Tensor], float]  # regret where the optimum is known, else the mean value
    test_score: Callable[[Tensor], float] | None = None
    offset: float = 0.0  # the mean value less the score
    levels: Mapping[int, int] = field(default_factory=dict)  # by the input's position
    categorical: Sequence[int] = ()  # the discrete inputs whose levels have no order
    is_noisy: bool = True  # for the rivals that must be told
    simulate: Callable[[Tensor, int], float] | None = None  # one call on a given stream
    limits: Mapping[str, tuple[None, float]] = field(default_factory=dict)
    # Under `limits`, one call's `cost` and limited metrics. `observe` prices the limits instead.
    measure: Callable[[Tensor], dict[str, float]] | None = None


def simulated(dim: int, simulate: Callable[[Tensor, int], float], seed: int, n: int) -> Problem:
    """Score on streams 0 to n - 1, which no optimiser sees."""
    streams = itertools.count(100_000 * (seed + 1))
    return Problem(
        dim,
        dim,
        observe=lambda x: simulate(x, next(streams)),
        score=lambda x: fmean(simulate(x, stream) for stream in range(n)),
        simulate=simulate,
    )


def whole(x: Tensor, levels: int) -> list[int]:
    """The level in whose cell each input lies."""
    return (x * levels).long().clamp(0, levels - 1).tolist()
