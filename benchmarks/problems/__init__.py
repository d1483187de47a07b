"""The benchmark problems by name; each is made from a seed."""

from collections.abc import Callable
from functools import partial

from benchmarks.problems.base import Problem
from benchmarks.problems.coco import bbob, with_added_noise
from benchmarks.problems.discrete import mixed_rosenbrock, pest_control
from benchmarks.problems.learning import kernel_ridge, weighted_lasso
from benchmarks.problems.rover import rover
from benchmarks.problems.simulators import (
    activity_network,
    ambulance,
    half_cheetah,
    hotel,
    newsvendor,
    pendulum,
)
from benchmarks.problems.synthetic import ackley4, levy40, scored_by_regret, styblinski6
from benchmarks.problems.viola_jones import viola_jones
from botorch_mambo.test_functions import Branin, Camel, Eggholder, Hartmann6, Price

BUDGET = 500
_CALLS_AN_INPUT = 60

_SUITE: dict[str, Callable[[int], Problem]] = {
    "branin": lambda seed: scored_by_regret(Branin(seed=seed)),
    "camel": lambda seed: scored_by_regret(Camel(seed=seed)),
    "eggholder": lambda seed: scored_by_regret(Eggholder(seed=seed)),
    "price": lambda seed: scored_by_regret(Price(seed=seed)),
    "viola-jones": viola_jones,
    "hartmann6": lambda seed: scored_by_regret(Hartmann6(seed=seed)),
    "levy40": lambda seed: scored_by_regret(levy40(seed=seed)),
    "rotated-branin": lambda seed: scored_by_regret(Branin(seed=seed, rotate=True)),
    "san": activity_network,
    "half-cheetah": half_cheetah,
    "sphere": partial(bbob, 1, 80, "10%", False),
    "ellipsoid": partial(bbob, 2, 20, "none", True),
    "sector": partial(bbob, 6, 40, "10%", False),
    "rosenbrock": partial(bbob, 8, 40, "10%", False),
    "rotated-rosenbrock": partial(bbob, 9, 20, "heavy", True),
    "bent-cigar": partial(bbob, 12, 40, "none", False),
    "powers": partial(bbob, 14, 40, "heavy", False),
    "rastrigin": partial(bbob, 15, 20, "10%", True),
    "weierstrass": partial(bbob, 16, 20, "none", False),
    "schwefel": partial(bbob, 20, 40, "none", False),
    "gallagher": partial(bbob, 22, 20, "10%", False),
    "rover": rover,
    "hotel": hotel,
    "newsvendor": newsvendor,
    "styblinski": lambda seed: scored_by_regret(styblinski6(seed)),
    "ackley": lambda seed: scored_by_regret(ackley4(seed)),
    "slope": partial(bbob, 5, 40, "10%", False),
    "mixed-rosenbrock": mixed_rosenbrock,
    "pest-control": pest_control,
    "ambulance": ambulance,
    "lasso": weighted_lasso,
    "pendulum": pendulum,
    "kernel-ridge": kernel_ridge,
}
# The `bbob` function, its inputs, and the deviation of the added noise.
_SMALL = {
    "ellipsoid-10d": (2, 10, 0.0),
    "slope-10d": (5, 10, 0.0),
    "rosenbrock-2d": (8, 2, 0.0),
    "rotated-rosenbrock-5d": (9, 5, 0.0),
    "rotated-ellipsoid-5d": (10, 5, 0.0),
    "powers-6d": (14, 6, 0.0),
    "noisy-ellipsoid-3d": (2, 3, 0.1),
    "noisy-slope-4d": (5, 4, 0.1),
    "noisy-rosenbrock-6d": (8, 6, 0.1),
    "noisy-rotated-rosenbrock-3d": (9, 3, 0.1),
    "noisy-rotated-ellipsoid-8d": (10, 8, 0.1),
    "noisy-powers-4d": (14, 4, 0.1),
}
PROBLEMS: dict[str, Callable[[int], Problem]] = {
    **_SUITE,
    **{name: partial(with_added_noise, *arguments) for name, arguments in _SMALL.items()},
    "branin-2d": lambda seed: scored_by_regret(Branin(2, seed=seed, noise_std=2.0)),
}
SUITE, SMALL = list(_SUITE), list(_SMALL)
IN_PAPER = SUITE[:5]
# Chosen before the search was designed. Run them to report, never to tune.
SET_ASIDE = [
    "camel",
    "viola-jones",
    "sector",
    "rotated-rosenbrock",
    "bent-cigar",
    "weierstrass",
    "gallagher",
    "hotel",
    "ackley",
    "pest-control",
    "pendulum",
    "kernel-ridge",
]
SMALL_SET_ASIDE = [
    "ellipsoid-10d",
    "rotated-rosenbrock-5d",
    "noisy-rosenbrock-6d",
    "noisy-powers-4d",
]
TUNING = [name for name in SUITE if name not in SET_ASIDE]
SMALL_TUNING = [name for name in SMALL if name not in SMALL_SET_ASIDE]
FROM_SIMOPT = ["san", "hotel", "newsvendor", "ambulance"]
WITH_INTEGERS = ["hotel", "newsvendor", "mixed-rosenbrock"]
DISCRETE = [*WITH_INTEGERS, "pest-control"]
SCORED_BY_VALUE = [
    *FROM_SIMOPT,
    *("viola-jones", "half-cheetah", "rover", "pest-control", "lasso", "pendulum", "kernel-ridge"),
]


def budget_of(problem: str) -> int:
    """The calls at which methods are compared."""
    return _CALLS_AN_INPUT * _SMALL[problem][1] if problem in _SMALL else BUDGET
