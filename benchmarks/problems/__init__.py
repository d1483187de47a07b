"""The benchmark problems by name; each is made from a seed."""

from collections.abc import Callable
from functools import partial

from benchmarks.problems.base import Problem
from benchmarks.problems.coco import bbob
from benchmarks.problems.rover import rover
from benchmarks.problems.simulators import activity_network, half_cheetah, hotel, newsvendor
from benchmarks.problems.synthetic import ackley4, levy40, scored_by_regret, styblinski6
from benchmarks.problems.viola_jones import viola_jones
from botorch_mambo.test_functions import Branin, Camel, Eggholder, Hartmann6, Price

PROBLEMS: dict[str, Callable[[int], Problem]] = {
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
    "branin-2d": lambda seed: scored_by_regret(Branin(2, seed=seed, noise_std=2.0)),
}
IN_PAPER = list(PROBLEMS)[:5]
SUITE = list(PROBLEMS)[:26]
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
]
TUNING = [name for name in SUITE if name not in SET_ASIDE]
FROM_SIMOPT = ["san", "hotel", "newsvendor"]
SCORED_BY_VALUE = ["viola-jones", "half-cheetah", "rover", *FROM_SIMOPT]
