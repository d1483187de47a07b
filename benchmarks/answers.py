"""How well a result's claims hold on the test bed's noisy problems.

Each run has at most 60 calls and starts from a random `x0`. Its error bar, its gain over `x0` and
the ends of its ranges are compared with the problem's true mean.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np

from benchmarks.harness import run_cases
from benchmarks.testbed.case import Case
from benchmarks.testbed.families import FAMILIES, make
from benchmarks.trial import Trial
from botorch_mambo import MamBO, Result
from botorch_mambo.loop._mambo import OpenLoop
from botorch_mambo.loop._results.evidence import closing_calls_at

FIRST_NUMBER, PROBLEMS = 2200, 252
MOST_CALLS = 60
# The tolerances that the runs take in turn, as shares of the answer's lead over the initial median.
SHARES = 0.02, 0.1
_NOISE_CALLS, _USUAL_CLOSING_CALLS = 40, 4


def problems(first: int) -> Iterator[tuple[str, int]]:
    """The families take turns. Under limits, the test bed's truth is not the objective's mean."""
    for number in count(first):
        yield from ((family, number) for family in FAMILIES if family != "limited")


def is_noisy(case: Case) -> bool:
    X = np.random.default_rng(0).random((3, case.dim))
    return any(case.draw(x, 1) != case.draw(x, 2) for x in X)


def finished_loop(case: Case, seed: int) -> MamBO:
    # With the same streams, all problems' closing calls would have the same luck.
    own = replace(case, draw=lambda x, stream: case.draw(x, stream + MOST_CALLS * seed))
    trial = Trial(own.as_problem(), min(case.budget, MOST_CALLS), seed)
    space, shares = trial.declared_space(), np.random.default_rng(seed).random(case.dim)
    x0 = [int(u * trial.levels[i]) if i in trial.levels else u for i, u in enumerate(shares)]
    loop = OpenLoop(**space, seed=seed, budget=trial.budget, x0=x0)
    while requests := loop.ask(loop.run.planner.batch_size(slow=False)):
        for request in requests:
            loop.tell(request, trial.observe(trial.in_cube(request.x), request.replications))
    return loop


def in_cube(case: Case, x: Any) -> np.ndarray:
    x = np.array(list(x.values()) if isinstance(x, dict) else x.tolist(), dtype=float)
    levels = np.array(case.levels if len(case.levels) else [0] * case.dim)
    return np.where(levels > 0, (x + 0.5) / np.maximum(levels, 1), x)


def tolerance_unit(result: Result) -> float:
    initial = [call.value for call in result.history if call.stage == "initial"]
    return max(abs(np.nanmedian(initial) - result.mean), result.sem)


def range_checks(case: Case, result: Result, truth: float, seed: int) -> list[list[float]]:
    """For a few inputs: the worst true loss at the ends, in tolerances, and the range's width.

    The width is a share of the input's bounds or options.
    """
    tolerance = SHARES[seed % len(SHARES)] * tolerance_unit(result)
    ranges, checks = list(result.ranges(tolerance).values()), []
    answer = np.array(list(result.x.values())) if isinstance(result.x, dict) else result.x.numpy()
    checked = 1 if case.optimum is None else 6  # A simulator's truth takes hundreds of calls.
    for i in np.random.default_rng(seed).permutation(case.dim)[:checked]:
        losses = [0.0]
        for end in set(ranges[i]) - {answer[i]}:
            moved = np.where(np.arange(case.dim) == i, end, answer)
            losses.append((case.truth(in_cube(case, moved)) - truth) / tolerance)
        span = len(ranges[i]) - 1 if i in case.unordered else ranges[i][1] - ranges[i][0]
        whole = case.levels[i] - 1 if len(case.levels) and case.levels[i] else 1
        checks.append([float(max(losses)), float(span / whole)])
    return checks


def measure(family: str, number: int, device: str) -> dict:
    if not is_noisy(case := make(family, number)):
        return {}
    result = finished_loop(case, number).result()
    x, x0 = in_cube(case, result.x), in_cube(case, result.history[0].x)
    truth, (gain, gain_sem) = case.truth(x), result.improvement_over()
    fresh = closing_calls_at(result.history, result.x) or _USUAL_CLOSING_CALLS
    deviation = np.std([case.draw(x, stream) for stream in range(_NOISE_CALLS)], ddof=1)
    return {
        "measured": result.measured,
        "error": result.mean - truth,
        "sem": result.sem,
        "true_sem": float(deviation / fresh**0.5),
        "gain_error": gain - (case.truth(x0) - truth),
        "gain_sem": gain_sem,
        "ranges": range_checks(case, result, truth, number),
    }


CASES = {
    f"{number}-{family}": partial(measure, family, number)
    for family, number in islice(problems(FIRST_NUMBER), PROBLEMS)
}

if __name__ == "__main__":
    run_cases(__doc__, "answers", CASES)
