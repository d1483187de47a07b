"""Starting points for the search: the best points so far, changed where it matters."""

import torch
from torch import Generator, Tensor

from botorch_mambo import _random

_MOST_CHANGED = 20
_PROBED_SHARE = 0.15


def effective_dimension(sensitivity: Tensor) -> float:
    """The number of inputs that matter, counting each by its share of the sensitivity."""
    shares = (sensitivity + 1e-12) / (sensitivity + 1e-12).sum()
    return 1 / float(shares.square().sum())


def _relevance(sensitivity: Tensor) -> Tensor:
    """Near 1 for the inputs that carry the function, and near 0 for those it ignores."""
    typical = sensitivity.sum() / effective_dimension(sensitivity)
    return (sensitivity / (sensitivity + 0.05 * typical + 1e-30)).square()


def candidates(leaders: Tensor, sensitivity: Tensor, count: int, generator: Generator) -> Tensor:
    """`count x d` points in the unit cube, around the `leaders`, which are ordered best first."""
    d = leaders.shape[1]

    def uniform(*shape: int) -> Tensor:
        return _random.uniform(generator, leaders, *shape)

    bases = leaders[(uniform(count) ** 3 * len(leaders)).long().clamp_max(len(leaders) - 1)]
    matters = _relevance(sensitivity)
    changes = _MOST_CHANGED ** uniform(count, 1) / matters.sum().clamp_min(1)
    changed = uniform(count, d) < matters * changes
    steps = 0.3 * 0.05 ** uniform(count, 1) * _random.normal(generator, leaders, count, d)
    moved = torch.where(uniform(count, 1) < 0.4, uniform(count, d), bases + steps)
    return torch.where(changed, moved, bases).clamp(0, 1)


def shake(X: Tensor, sensitivity: Tensor, probing: float, generator: Generator) -> Tensor:
    """Redraw some inputs, which is how the model finds out whether they matter.

    Every point has some of the inputs redrawn that the model ignores. A share `probing` of the
    points also has some redrawn that the model only suspects.
    """

    def uniform(*shape: int) -> Tensor:
        return _random.uniform(generator, X, *shape)

    chance = 0.5 * uniform(len(X), 1) * (1 - _relevance(sensitivity)) ** 8
    probed = (uniform(len(X), 1) < probing) & (sensitivity < 0.08 * sensitivity.sum())
    chance = torch.maximum(chance, _PROBED_SHARE * probed)
    return torch.where(uniform(*X.shape) < chance, uniform(*X.shape), X)
