"""Plans without repeats, for a deterministic objective or while a small grid is not covered."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
from torch import Generator

from botorch_mambo import _random
from botorch_mambo._space.space import Space
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import INITIAL, RANDOM, SEARCH, Ledger, Step
from botorch_mambo.loop._planning.design import random_starts

_RANDOM_TRIES = 256
_MOST_GRID_BATCHES = 1000  # A larger grid is out of reach only if constraints shut out nearly all.


def without_repeats(
    steps: list[Step], ledger: Ledger, space: Space, config: Config, generator: Generator
) -> list[Step]:
    """The steps, with an untried point in place of a known one while any is left."""
    kept: dict[bytes, Step] = {}
    anywhere = _candidates(space, len(steps), generator)

    def is_new(x: np.ndarray) -> bool:
        return x not in ledger and x.tobytes() not in kept

    def substitute(step: Step) -> Step | None:
        spares: Iterable[np.ndarray] = anywhere
        if step.stage != INITIAL:
            step = step._replace(stage=SEARCH, strategy=RANDOM)
        elif config.initial_step is not None:
            spares = chain(random_starts(config, space, _RANDOM_TRIES, generator), anywhere)
        return next((step._replace(x=x) for x in spares if is_new(x)), None)

    for step in steps:
        if (new := step if is_new(step.x) else substitute(step)) is not None:
            stage = INITIAL if new.stage == INITIAL else SEARCH
            calls = min(new.replications, config.replications)
            kept[new.x.tobytes()] = new._replace(stage=stage, replications=calls)
    return list(kept.values())


def _candidates(space: Space, count: int, generator: Generator) -> Iterator[np.ndarray]:
    """Random points and then, since chance can miss the last few, the whole grid."""
    for size in (count, _RANDOM_TRIES):
        yield from space.from_unit(_random.uniform(generator, space.like, size, space.unit_dim))
    for batch in islice(space.grid(), _MOST_GRID_BATCHES):
        yield from batch
