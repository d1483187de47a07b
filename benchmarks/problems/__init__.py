"""The benchmark problems by name; each is made from a seed."""

from collections.abc import Callable

from benchmarks.problems.base import Problem
from benchmarks.problems.simulators import activity_network, half_cheetah
from benchmarks.problems.synthetic import levy40, scored_by_regret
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
    "hartmann6-quiet": lambda seed: scored_by_regret(Hartmann6(seed=seed, noise_std=0.02)),
    "hartmann6-loud": lambda seed: scored_by_regret(Hartmann6(seed=seed, noise_std=0.5)),
    "branin-2d": lambda seed: scored_by_regret(Branin(2, seed=seed, noise_std=2.0)),
}
MAIN = list(PROBLEMS)[:10]
IN_PAPER = MAIN[:5]
SCORED_BY_VALUE = ["viola-jones", "san", "half-cheetah"]
