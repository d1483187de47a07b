"""The optimisation runs on disk, and comparisons between them."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.stats import ttest_ind_from_stats

from benchmarks import methods
from benchmarks.trial import CHECKPOINTS

FIRST_TUNING_SEED = 1000
LEAST_SEEDS = 3
# Each of the paper's baselines, with the calls that it runs to.
PAPER_PEERS = {
    name: methods.METHODS[name].budget for name in ("rembo", "hesbo", "turbo", "alebo", "saasbo")
}
TODAYS_PEERS = ["stock", "map-saas", "optuna", "cma", "random", "centre"]
METHODS = ["mambo", "paper", *TODAYS_PEERS, *PAPER_PEERS]


def _carry_forward(run: dict) -> None:
    """Let a short run's answer stand for the calls that it left unused, in the peer's favour."""
    for scores in filter(None, (run["score"], run.get("test_score"))):
        later = [calls for calls in CHECKPOINTS if run["budget"] < calls <= methods.COSTLY]
        scores |= {str(calls): scores[str(run["budget"])] for calls in later}


def _t_test(ours: np.ndarray, theirs: np.ndarray) -> str:
    """The paper's comparison: a t-test (Welch's) on the means, at the 5% level."""
    if ours.std() + theirs.std() == 0:
        significant = ours[0] != theirs[0]
    else:
        moments = [each for s in (ours, theirs) for each in (s.mean(), s.std(ddof=1), len(s))]
        significant = ttest_ind_from_stats(*moments, equal_var=False).pvalue < 0.05
    return ("better" if ours.mean() < theirs.mean() else "worse") if significant else "similar"


class Runs:
    def __init__(self, folder: Path) -> None:
        self.by_pair: dict[tuple[str, str], list[dict]] = defaultdict(list)
        for path in sorted(folder.glob("*/*.json")):
            run = json.loads(path.read_text())
            if run["method"].endswith("-1") and run["budget"] == methods.ONE_REPLICATION:
                _carry_forward(run)
            if run["seed"] < FIRST_TUNING_SEED:
                self.by_pair[run["problem"], run["method"]].append(run)

    def reaching(self, problem: str, method: str, calls: int) -> list[dict]:
        """For each seed, the shortest run that gave an answer after `calls` calls."""
        found = [
            run for run in self.by_pair.get((problem, method), []) if str(calls) in run["score"]
        ]
        found.sort(key=lambda run: -run["budget"])
        return list({run["seed"]: run for run in found}.values())

    def settings(self, problem: str, method: str, calls: int) -> list[list[dict]]:
        """A peer's runs with four replications, and those with one."""
        return [self.reaching(problem, name, calls) for name in (method, f"{method}-1")]

    def best_setting(self, problem: str, method: str, calls: int) -> list[dict]:
        """A peer's runs with four replications or with one, whichever has the better median."""

        def demerit(found: list[dict]) -> tuple[bool, float]:
            median = np.median([run["score"][str(calls)] for run in found])
            return len(found) < LEAST_SEEDS, float(median)

        return min(filter(None, self.settings(problem, method, calls)), key=demerit, default=[])

    def scores(self, problem: str, method: str, calls: int, key: str = "score") -> np.ndarray:
        return np.array([run[key][str(calls)] for run in self.best_setting(problem, method, calls)])

    def median(self, problem: str, method: str, calls: int, key: str = "score") -> float | None:
        scores = self.scores(problem, method, calls, key)
        return float(np.median(scores)) if len(scores) else None

    def seconds_per_point(self, problem: str, method: str) -> float | None:
        found = self.by_pair.get((problem, method))
        return (
            float(np.median([run["seconds"] / run["points"] for run in found])) if found else None
        )

    def verdict(
        self, problem: str, method: str, peer: str, calls: int, key: str = "score"
    ) -> str | None:
        """The least favourable of the t-tests against the peer's settings."""
        ours, found = self.scores(problem, method, calls, key), set()
        for setting in self.settings(problem, peer, calls):
            theirs = np.array([run[key][str(calls)] for run in setting])
            if min(len(ours), len(theirs)) >= LEAST_SEEDS:
                found.add(_t_test(ours, theirs))
        return next((each for each in ("worse", "similar", "better") if each in found), None)
