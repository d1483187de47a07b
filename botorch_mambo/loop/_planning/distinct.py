"""Plans without repeats, for a deterministic objective or while a small grid is not covered."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from torch import Generator

from botorch_mambo import _random
from botorch_mambo._space.space import Space
from botorch_mambo.loop._data.ledger import INITIAL, SEARCH, Ledger, Step

_RANDOM_TRIES = 256
_MOST_GRID_BATCHES = 1000  # A larger grid is out of reach only if constraints shut out nearly all.


def without_repeats(
    steps: list[Step], ledger: Ledger, space: Space, replications: int, generator: Generator
) -> list[Step]:
    """The steps, with an untried point in place of a known one while any is left."""
    kept: dict[bytes, Step] = {}
    spares = _candidates(space, len(steps), generator)

    def is_new(x: np.ndarray) -> bool:
        return x not in ledger and x.tobytes() not in kept

    for step in steps:
        x = step.x if is_new(step.x) else next(filter(is_new, spares), None)
        if x is not None:
            stage = INITIAL if step.stage == INITIAL else SEARCH
            kept[x.tobytes()] = Step(x, min(step.replications, replications), stage)
    return list(kept.values())


def _candidates(space: Space, count: int, generator: Generator) -> Iterator[np.ndarray]:
    """Random points and then, since chance can miss the last few, the whole grid."""
    for size in (count, _RANDOM_TRIES):
        yield from space.from_unit(_random.uniform(generator, space.like, size, space.unit_dim))
    for batch in islice(space.grid(), _MOST_GRID_BATCHES):
        yield from batch
