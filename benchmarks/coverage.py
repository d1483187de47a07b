"""How often `mean ± 2 sem` covers the true mean at the answer, and how wide it is.

A run is 32 calls on a bowl in two inputs, with the loop told of that budget or not.
"""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks.harness import run_cases
from botorch_mambo import MamBO

BATCHES, RUNS, CALLS = 5, 20, 32


class Kind(NamedTuple):
    """From the bowl's height to the mean, and from the height and a generator to one value."""

    mean: Callable[[float], float]
    draw: Callable[[float, np.random.Generator], float]


def _added(noise: Callable[[float, np.random.Generator], float]) -> Kind:
    return Kind(lambda h: h, lambda h, rng: h + noise(h, rng))


KINDS = {
    "skewed": _added(lambda h, rng: 0.1 * (rng.exponential() - 1)),
    "rare-losses": _added(lambda h, rng: 0.02 * rng.normal() + (rng.random() < 0.1) - 0.1),
    "heavy-tailed": _added(lambda h, rng: 0.05 * rng.standard_t(2.5)),
    "varying": _added(lambda h, rng: (0.02 + 0.5 * h) * rng.normal()),
    "noisy-far": _added(lambda h, rng: (0.01 if h < 0.1 else 0.15) * rng.normal()),
    "noisy-near": _added(lambda h, rng: (0.03 if h < 0.05 else 0.003) * rng.normal()),
    "binary": Kind(lambda h: 0.15 + 0.8 * h, lambda h, rng: float(rng.random() < 0.15 + 0.8 * h)),
    "counts": Kind(lambda h: 1 + 20 * h, lambda h, rng: float(rng.poisson(1 + 20 * h))),
    "magnitudes": Kind(
        lambda h: 10 ** (10 * h), lambda h, rng: 10 ** (10 * h) * (1 + 0.1 * rng.normal())
    ),
    "failures": _added(lambda h, rng: np.nan if rng.random() < 0.3 else 0.05 * rng.normal()),
    "glitch": _added(lambda h, rng: 0.05 * rng.normal()),
}


class Outcome(NamedTuple):
    """`error` is in sems, and `width` is the sem over the standard error of four calls there."""

    error: float
    width: float
    height: float


def outcome_of(name: str, budgeted: bool, seed: int) -> Outcome:
    kind, rng = KINDS[name], np.random.default_rng(seed)
    lowest, glitch = rng.uniform(0.3, 0.7, 2), rng.integers(24) if name == "glitch" else -1
    loop, calls = MamBO([(0, 1)] * 2, seed=seed, budget=CALLS if budgeted else None), 0

    def height(x: np.ndarray) -> float:
        return float(np.square(x - lowest).sum())

    while calls < CALLS:
        for request in loop.ask(6):
            for _ in request.seeds:
                loop.tell(request, kind.draw(height(request.x), rng) - 20 * (calls == glitch))
                calls += 1
    result = loop.result()
    reached = height(result.x)
    error = (result.mean - kind.mean(reached)) / max(result.sem, 1e-300)
    deviation = np.nanstd([kind.draw(reached, rng) for _ in range(2000)])
    return Outcome(error, float(result.sem / (deviation / 2)), reached)


def small_run(name: str, budgeted: bool, seed: int) -> tuple[float, float]:
    """The reported mean's error in sems, and the bowl's height at the answer."""
    error, _, height = outcome_of(name, budgeted, seed)
    return error, height


def measure(name: str, budgeted: bool, batch: int, device: str) -> dict:
    outcomes = [outcome_of(name, budgeted, batch * RUNS + i) for i in range(RUNS)]
    return {
        "covered": int(sum(abs(each.error) <= 2 for each in outcomes)),
        "widths": [round(each.width, 2) for each in outcomes],
        "regret": round(median(each.height for each in outcomes), 5),
    }


CASES = {
    f"{batch}-{name}-{'budget' if budgeted else 'open'}": partial(measure, name, budgeted, batch)
    for batch in range(BATCHES)
    for name in KINDS
    for budgeted in (True, False)
}

if __name__ == "__main__":
    run_cases(__doc__, "coverage", CASES)
