"""The family `discrete`: IOHprofiler's switches, chains of options, and COCO on grids."""

import numpy as np
from numpy.random import Generator

from benchmarks.testbed.case import Case, pick, whole, with_noise
from benchmarks.testbed.formulas import bbob

_NOISES = "none", "constant", "relative"
_SWITCH_FUNCTIONS = 3, 19, 22, 4, 20, 25, 6, 21, 18, 23
_TOPS_WITHOUT_OPTIMUM = {18: 10.0, 25: 0.0}  # These only keep the values positive.
_GRID_FUNCTIONS = 1, 8, 2, 14, 6, 3, 10, 17


def _switches(index: int, budget: int, rng: Generator) -> Case:
    import ioh

    function, dim = _SWITCH_FUNCTIONS[index % 10], pick(rng, 25, 36, 49, 64)
    f, flips = ioh.get_problem(function, 1, dim, ioh.ProblemClass.PBO), rng.integers(2, size=dim)
    top = _TOPS_WITHOUT_OPTIMUM.get(function, f.optimum.y)

    def regret(x: np.ndarray) -> float:
        return top - f(list(whole(x, 2) ^ flips))

    case = with_noise(f.meta_data.name, regret, dim, budget, rng, _NOISES, levels=[2] * dim)
    # Regret counts from half a unit beyond the optimum, or one hit would outweigh all else.
    case.optimum = None if function in _TOPS_WITHOUT_OPTIMUM else -0.5 * (top > 10)
    return case


def _chain(index: int, budget: int, rng: Generator) -> Case:
    """Each option has a cost, and so has each pair of options of neighbouring inputs."""
    dim, k = pick(rng, (8, 12), (15, 6), (25, 4), (40, 3))
    own = rng.exponential(size=(dim, k)) * rng.lognormal(0, 1, (dim, 1))
    pair = rng.exponential(pick(rng, 0.2, 1), (dim - 1, k, k))
    best = own[0]
    for costs, links in zip(own[1:], pair, strict=True):  # Dynamic programming finds the optimum.
        best = (best[:, None] + links).min(0) + costs

    def regret(x: np.ndarray) -> float:
        c, inputs = whole(x, k), np.arange(dim)
        return own[inputs, c].sum() + pair[inputs[:-1], c[:-1], c[1:]].sum() - best.min()

    space = {"levels": [k] * dim, "unordered": range(dim)}
    case = with_noise("chain of options", regret, dim, budget, rng, _NOISES, **space)
    case.optimum = -0.02 * best.min()
    return case


def _grid(index: int, budget: int, rng: Generator) -> Case:
    """A fifth of the inputs each has 2, 4, 8 and 16 levels. The optimum lies on the grid."""
    function, dim = _GRID_FUNCTIONS[index % 8], pick(rng, 10, 20, 40)
    (f, best), levels = bbob(function, dim, rng), np.repeat([2, 4, 8, 16, 0], dim // 5)
    cells = np.maximum(levels, 1)

    def snapped(x: np.ndarray) -> np.ndarray:
        return np.where(levels > 0, (whole(x, cells) + 0.5) / cells, x)

    def regret(x: np.ndarray) -> float:
        return f(snapped(x) + best - snapped(best))

    kind = f"bbob {function} on a grid"
    return with_noise(kind, regret, dim, budget, rng, _NOISES, levels=levels)


def discrete(number: int, rng: Generator) -> Case:
    return (_switches, _chain, _grid)[number % 3](number // 3, pick(rng, 150, 300, 500), rng)
