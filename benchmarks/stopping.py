"""Whether `tolerance` stops too early or too late, and whether stale data are told from sound data.

`python -m benchmarks.stopping` makes the runs that the results lack, and prints the figures. A run
that a tolerance stops makes the same calls until then as one without, so each problem is run once
to its budget while the stopping rule is watched.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from statistics import mean, median
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from benchmarks.harness import RESULTS, run_cases
from benchmarks.methods.ours import mambo
from benchmarks.table import read_cases
from benchmarks.testbed.case import Case
from benchmarks.testbed.families import make
from benchmarks.trial import Trial
from botorch_mambo import minimize
from botorch_mambo.loop._planning import ending
from botorch_mambo.loop._planning.convergence import checks_needed, likely_gain

FIRST, MOST_CALLS, CLOSING_CALLS = 2700, 100, 4
# Few calls can stop only a run with few inputs, so the small family has the largest share.
NOISY = {"small": 75, "dense": 10, "embedded": 15, "cutest": 20, "discrete": 20}
NOISY |= {"simulation": 20, "operations": 20, "limited": 15, "learning": 3, "tables": 2}
NOISE_FREE = {"small": 8, "discrete": 2}
SHARES = 0.1, 0.03, 0.01  # of the gap from the design's median value to the last best point
BOWLS = list(itertools.product((2, 3, 5, 10), (0, 0.01, 0.03)))  # inputs and noise
BOWL_TOLERANCE = 0.05


class Moment(NamedTuple):
    calls: int
    likely_gain: float
    checks_needed: int
    best: tuple[float, ...]


class _Unscored(Trial):
    checkpoint_due = False


def watched_run(case: Case, budget: int, seed: int) -> tuple[list[Moment], float, dict]:
    """The rule's estimate at each plan, the design's median value, and the tests of staleness."""
    trial, moments, runs = _Unscored(case.as_problem(), budget, seed), [], []

    def watch(ledger: Any, config: Any, view: Any) -> float:
        runs[:] = ledger, config
        if len(view.ranking):
            best = trial.in_cube(config.space.box.for_user(ledger.points[view.points[0]]))
            rule = likely_gain(ledger, config, view), checks_needed(view)
            moments.append(Moment(len(ledger.recorded), *rule, tuple(best.clip(0, 1).tolist())))
        return math.inf

    with mock.patch.object(ending, "likely_gain", watch):
        mambo(trial, tolerance=1.0)
    ledger, config = runs
    checks = sum(order.replications for order in ledger.orders if order.strategy == "check")
    start = float(np.nanmedian(ledger.table.value[: config.design_size]))
    return moments, start, {"calls": budget, "checks": checks, "warned": bool(ledger.stale)}


def stop_of(moments: list[Moment], tolerance: float) -> Moment | None:
    passed = 0
    for moment in moments:
        passed = passed + 1 if moment.likely_gain < tolerance else 0
        if passed >= moment.checks_needed:
            return moment
    return None


def on_test_bed(family: str, number: int, device: str) -> dict:
    """`gains` has, for each tolerance that stopped it, what twice the calls gained over that."""
    case = make(family, number)
    moments, start, tests = watched_run(case, min(case.budget, MOST_CALLS), number)
    truth, gains = cache(lambda x: case.truth(np.array(x))), []
    for share in SHARES if any(each.likely_gain < math.inf for each in moments) else ():
        tolerance = share * (start - truth(moments[-1].best))
        stop = stop_of(moments, tolerance) if tolerance > 0 else None
        if stop and (twice := 2 * (stop.calls + CLOSING_CALLS)) <= tests["calls"]:
            later = [each for each in moments if each.calls <= twice][-1]
            gains.append((truth(stop.best) - truth(later.best)) / tolerance)
    return tests | {"gains": gains}


def bowl(dim: int, noise: float, seed: int) -> Case:
    centre = np.random.default_rng(seed).uniform(0.15, 0.85, dim)

    def truth(x: np.ndarray) -> float:
        return float(np.square(x - centre).sum())

    def draw(x: np.ndarray, stream: int) -> float:
        return truth(x) + np.random.default_rng([seed, stream]).normal(0, noise)

    return Case("bowl", dim, 40 + 6 * dim, draw, truth)


def on_bowl(dim: int, noise: float, seed: int, device: str) -> dict:
    """The calls after which the best point stays within the tolerance, and those of the run."""
    case = bowl(dim, noise, seed)
    moments = watched_run(case, case.budget, seed)[0]
    is_near = [case.truth(np.array(each.best)) < BOWL_TOLERANCE for each in moments]
    needed = next((m.calls for i, m in enumerate(moments) if all(is_near[i:])), case.budget)
    stop = stop_of(moments, BOWL_TOLERANCE)
    return {"needed": needed, "made": stop and stop.calls + CLOSING_CALLS * (noise > 0)}


def warm_starts(seed: int, device: str) -> dict:
    """The regret after 40 calls on a bowl: cold, after 40 sound calls, and after 40 stale ones."""
    new, old = bowl(5, 0.01, seed), bowl(5, 0.01, seed + 100)

    def run(case: Case, run_seed: int, data: Any = None) -> Any:
        def objective(x: np.ndarray, seed: int) -> float:
            return case.draw(x, seed)

        return minimize(objective, [(0, 1)] * 5, 40, run_seed, progress=False, data=data)

    cold = run(new, seed)
    figures: dict[str, Any] = {"cold": new.truth(cold.x)}
    for name, history in {"sound": cold.history, "stale": run(old, seed).history}.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            figures[name] = new.truth(run(new, seed + 1, history).x)
        figures[f"{name} warned"] = any("contradict" in str(each.message) for each in caught)
    return figures


def _numbers(family: str, count: int, is_noisy: bool) -> Iterator[int]:
    def suits(number: int) -> bool:
        return ("noise none" not in make(family, number).kind) == is_noisy

    return itertools.islice(filter(suits, itertools.count(FIRST)), count)


def cases() -> dict[str, Callable[[str], dict]]:
    found = {}
    for seed, (dim, noise) in enumerate(2 * BOWLS, FIRST):
        found[f"bowl {seed}"] = partial(on_bowl, dim, noise, seed)
    found |= {f"warm {seed}": partial(warm_starts, seed) for seed in range(FIRST, FIRST + 6)}
    for kind, counts in {"noisy": NOISY, "exact": NOISE_FREE}.items():
        for family, count in counts.items():
            for number in _numbers(family, count, kind == "noisy"):
                found[f"{kind} {family} {number}"] = partial(on_test_bed, family, number)
    # In order of their numbers, a run that is cut short still has every family.
    return dict(sorted(found.items(), key=lambda case: case[0].split()[-1]))


def summary(results: dict[str, dict]) -> Iterator[str]:
    noisy, exact, bowls, warm = (
        [each for name, each in results.items() if name.startswith(kind)]
        for kind in ("noisy", "exact", "bowl", "warm")
    )
    if steady := noisy + exact:
        gains = [gain for run in noisy for gain in run["gains"]]
        stopped = sum(bool(run["gains"]) for run in noisy)
        early = sum(gain > 1 for gain in gains)
        yield f"Too early: {early} of {len(gains)} stops, on {stopped} of {len(noisy)} problems"
        share = mean(run["checks"] / run["calls"] for run in steady)
        warned = sum(run["warned"] for run in steady)
        yield f"False warnings: {warned} of {len(steady)} runs; checks were {share:.1%} of calls"
    if ratios := [(run["made"] or math.inf) / run["needed"] for run in bowls]:
        within, typical = sum(ratio <= 2 for ratio in ratios), median(ratios)
        yield f"Bowls: {typical:.2f} times the calls needed; at most 2 in {within} of {len(bowls)}"
    for name in ("cold", "sound", "stale") if warm else ():
        regret = median(run[name] for run in warm)
        warned = sum(run.get(f"{name} warned", 0) for run in warm)
        yield f"Start {name}: median regret {regret:.2g}; {warned} of {len(warm)} warned"


if __name__ == "__main__":
    run_cases(__doc__, "stopping", cases())
    print(*summary(read_cases(RESULTS / "stopping.jsonl")), sep="\n")
