"""The problems of the paper's experiments by name; each is made from a seed."""

from collections.abc import Callable

from benchmarks.problems.base import Problem
from benchmarks.problems.synthetic import scored_by_regret
from benchmarks.problems.viola_jones import viola_jones
from botorch_mambo.test_functions import Branin, Camel, Eggholder, Hartmann6, Price

PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "branin": lambda seed: scored_by_regret(Branin(seed=seed)),
    "camel": lambda seed: scored_by_regret(Camel(seed=seed)),
    "eggholder": lambda seed: scored_by_regret(Eggholder(seed=seed)),
    "price": lambda seed: scored_by_regret(Price(seed=seed)),
    "viola-jones": viola_jones,
    "hartmann6": lambda seed: scored_by_regret(Hartmann6(seed=seed)),
    "branin-2d": lambda seed: scored_by_regret(Branin(2, seed=seed, noise_std=2.0)),
}
IN_PAPER = list(PROBLEMS)[:5]
SCORED_BY_VALUE = ["viola-jones"]
