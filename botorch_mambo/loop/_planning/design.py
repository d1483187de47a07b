"""The points that a run starts with (step 1)."""

from collections.abc import Sequence

import numpy as np
from torch import Generator, Tensor

from botorch_mambo._random import derive_seed, uniform
from botorch_mambo._space.space import Space
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import Ledger

_DIAGONAL_UNTIL = 200
_LEVELS = (0.5, 0.25, 0.75)


def starting_design(config: Config) -> np.ndarray:
    """The user's starts, the preset's points on the box's diagonal, and a Latin hypercube."""
    space, size, starts = config.space, config.design_size, config.starts
    if config.initial_step is not None:
        return np.concatenate([starts, _about_start(config, size - len(starts))])
    # Inputs of one kind often share an effect, but their mean is 0.5 at all other points.
    levels = _LEVELS if min(space.unit_dim, size) >= config.settings.diagonal_from else _LEVELS[:1]
    diagonal = _diagonal(space, levels if config.preset.is_adaptive else [])
    spread = space.design(max(0, size - len(starts) - len(diagonal)), derive_seed(config.seed, 1))
    return np.concatenate([starts, diagonal, spread])[:size]


def _about_start(config: Config, count: int) -> np.ndarray:
    """A Latin hypercube within `initial_step` of the first start, where that is given."""
    space = config.space
    spread = space.to_unit(Space(space.box).design(count, derive_seed(config.seed, 1)))
    return space.from_unit(_within_step(config, spread))


def random_starts(config: Config, space: Space, count: int, generator: Generator) -> np.ndarray:
    """Further starting points, in a `space` that may be pinned."""
    return space.from_unit(
        _within_step(config, uniform(generator, space.like, count, space.unit_dim))
    )


def _within_step(config: Config, unit: Tensor) -> Tensor:
    """Points of the cube, mapped to within `initial_step` of the first start."""
    if config.initial_step is None:
        return unit
    start, reach = config.space.to_unit(config.starts[:1]), config.space.tensor(config.initial_step)
    return unit.where(reach.isnan(), start + reach * (2 * unit - 1))


def further_along_diagonal(ledger: Ledger, config: Config) -> np.ndarray:
    """If an outer diagonal point beat the centre, the points beyond it not yet asked for."""
    space, settings, none = config.space, config.settings, np.empty((0, config.space.dim))
    if space.unit_dim < settings.diagonal_from or len(ledger.calls) > _DIAGONAL_UNTIL:
        return none
    points, values = ledger.columns()
    means = []
    for x in _diagonal(space, _LEVELS):
        own = (
            values[(points == ledger.number(x)) & ~np.isnan(values)] if x in ledger else values[:0]
        )
        means.append(own.mean() if len(own) else np.nan)
    if np.isnan(means).any() or not (best := int(np.argmin(means))):
        return none
    side = _LEVELS[best] - 0.5
    levels = [0.5 + side * multiple for multiple in settings.further_diagonal]
    further = np.unique(_diagonal(space, levels), axis=0)
    return further[np.array([x not in ledger for x in further], dtype=bool)]


def _diagonal(space: Space, levels: Sequence[float]) -> np.ndarray:
    return space.from_unit(space.tensor(np.outer(levels, np.ones(space.unit_dim))))
