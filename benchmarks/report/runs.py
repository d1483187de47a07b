"""The runs of the paper's experiments, and comparisons between them."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.stats import ttest_ind_from_stats

from benchmarks import methods
from benchmarks.table import read_cases

FIRST_TUNING_SEED = 1000
LEAST_SEEDS = 3
# Each of the paper's baselines, with the calls that it runs to.
PAPER_PEERS = {
    name: methods.METHODS[name].budget for name in ("rembo", "hesbo", "turbo", "alebo", "saasbo")
}
METHODS = ["paper", *PAPER_PEERS]


def _t_test(ours: np.ndarray, theirs: np.ndarray) -> str:
    """The paper's comparison: a t-test (Welch's) on the means, at the 5% level."""
    if ours.std() + theirs.std() == 0:
        significant = ours[0] != theirs[0]
    else:
        moments = [each for s in (ours, theirs) for each in (s.mean(), s.std(ddof=1), len(s))]
        significant = ttest_ind_from_stats(*moments, equal_var=False).pvalue < 0.05
    return ("better" if ours.mean() < theirs.mean() else "worse") if significant else "similar"


class Runs:
    def __init__(self, path: Path) -> None:
        self.by_pair: dict[tuple[str, str], list[dict]] = defaultdict(list)
        for name, run in read_cases(path).items():
            problem, method, budget, seed = name.split("/")
            if int(seed) < FIRST_TUNING_SEED:
                self.by_pair[problem, method].append(
                    run | {"budget": int(budget), "seed": int(seed)}
                )

    def reaching(self, problem: str, method: str, calls: int) -> list[dict]:
        """For each seed, the shortest run that gave an answer after `calls` calls."""
        found = [
            run for run in self.by_pair.get((problem, method), []) if str(calls) in run["score"]
        ]
        found.sort(key=lambda run: -run["budget"])
        return list({run["seed"]: run for run in found}.values())

    def scores(self, problem: str, method: str, calls: int, key: str = "score") -> np.ndarray:
        return np.array([run[key][str(calls)] for run in self.reaching(problem, method, calls)])

    def seconds_per_point(self, problem: str, method: str) -> float | None:
        found = self.by_pair.get((problem, method))
        return (
            float(np.median([run["seconds"] / run["points"] for run in found])) if found else None
        )

    def verdict(
        self, problem: str, method: str, peer: str, calls: int, key: str = "score"
    ) -> str | None:
        ours, theirs = (self.scores(problem, name, calls, key) for name in (method, peer))
        return _t_test(ours, theirs) if min(len(ours), len(theirs)) >= LEAST_SEEDS else None
