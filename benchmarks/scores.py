"""From the suite's runs to regrets, and to our ratios against the rivals."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import product

import numpy as np
from scipy.stats import gmean

from benchmarks.problems import (
    SCORED_BY_VALUE,
    SET_ASIDE,
    SMALL,
    SMALL_SET_ASIDE,
    SMALL_TUNING,
    TUNING,
    budget_of,
)
from benchmarks.report.markdown import median_cells, number, table
from benchmarks.rivals import RIVALS, SMALL_RIVALS, SPECIALISTS

OURS, BASELINE = "mambo", "baseline"
GROUPS = {"Tuning": TUNING, "Set aside": SET_ASIDE}
SMALL_GROUPS = {"Small, tuning": SMALL_TUNING, "Small, set aside": SMALL_SET_ASIDE}
_FLOOR = 1e-6  # of a regret, since an optimum at a corner is reached exactly
_NEGLIGIBLE = 0.1  # of the median over the methods, since the best run has no regret at all


def with_interval(ratios: Sequence[float]) -> str:
    """The geometric mean, with a 95% interval from resampling."""
    resampled = gmean(np.random.default_rng(0).choice(ratios, (4000, len(ratios))), 1)
    low, high = np.quantile(resampled, [0.025, 0.975])
    return f"{number(gmean(ratios))} ({number(low)} to {number(high)})"


class Scores:
    def __init__(self, runs: dict[tuple[str, str, int, int], dict]) -> None:
        self._runs: dict[tuple[str, str, int], list[dict]] = defaultdict(list)
        self._least: dict[str, float] = defaultdict(lambda: np.inf)
        for (problem, method, budget, _), run in sorted(runs.items()):
            self._runs[problem, method, budget].append(run)
            self._least[problem] = min(self._least[problem], *run["scores"].values())

    def _found(self, problem: str, method: str, budget: int = 0) -> list[dict]:
        return self._runs[problem, method, budget or budget_of(problem)]

    def of(self, problem: str, method: str, budget: int = 0, calls: int = 0) -> np.ndarray:
        """Each seed's score after `calls` calls, or at the end; by default at the usual budget."""
        calls = calls or budget or budget_of(problem)
        scores = np.array([run["scores"][calls] for run in self._found(problem, method, budget)])
        return scores.clip(_FLOOR) if problem in SMALL else scores

    def seconds(self, problem: str, method: str, budget: int = 0) -> float:
        return float(np.median([run["seconds"] for run in self._found(problem, method, budget)]))

    def regrets(self, problem: str, method: str, calls: int = 0) -> np.ndarray:
        """Where the optimum is unknown, from the best value that any run found."""
        least = self._least[problem] if problem in SCORED_BY_VALUE else 0
        return self.of(problem, method, calls=calls) - least

    def median_regrets(self, problem: str, methods: Collection[str] = ()) -> dict[str, float]:
        """Of those of `methods` that have run; by default, of ours and the problem's rivals."""

        def medians(methods: Collection[str]) -> dict[str, float]:
            return {m: np.median(r) for m in methods if len(r := self.regrets(problem, m))}

        usual = medians([OURS, *(SMALL_RIVALS if problem in SMALL else RIVALS)])
        least = _NEGLIGIBLE * np.median(list(usual.values()) or [0]) * (problem in SCORED_BY_VALUE)
        found = medians(methods) if methods else usual
        return {method: float(max(regret, least, _FLOOR)) for method, regret in found.items()}

    def ratio(self, problem: str, rivals: Collection[str], method: str = OURS) -> float | None:
        """The median regret of `method` over that of the best of `rivals`."""
        regrets = self.median_regrets(problem, [method, *rivals])
        theirs = [regrets[rival] for rival in rivals if rival in regrets]
        return regrets[method] / min(theirs) if theirs and method in regrets else None

    def paired_ratios(self, problem: str, method: str, budget: int) -> np.ndarray:
        """For each seed that both have run, the regret of `method` over ours."""
        theirs, ours = self.of(problem, method, budget), self.of(problem, OURS, budget)
        both = np.stack([theirs[: len(ours)], ours[: len(theirs)]])
        if problem in SCORED_BY_VALUE:
            both = np.maximum(
                both - self._least[problem],
                _NEGLIGIBLE * np.median(list(self.median_regrets(problem).values())),
            )
        return np.maximum(both[0], _FLOOR) / np.maximum(both[1], _FLOOR)

    def cells(self, problem: str, methods: Sequence[str], budget: int = 0) -> list[str | None]:
        return median_cells([self.of(problem, method, budget) for method in methods])

    def medians(self, problems: Sequence[str], methods: Sequence[str], budget: int) -> str:
        ran = [p for p in problems if all(len(self.of(p, m, budget)) for m in methods[:2])]
        return table(["Problem", *methods], [[p, *self.cells(p, methods, budget)] for p in ran])

    def ran(self, problems: Sequence[str], method: str = OURS) -> list[str]:
        return [problem for problem in problems if self._found(problem, method)]

    def by_problem(self, problems: Sequence[str], rivals: Collection[str] = RIVALS) -> str:
        problems = self.ran(problems)
        methods = [method for method in (OURS, BASELINE, *rivals) if self.ran(problems, method)]
        against = {"Ours / best": rivals}
        if BASELINE in methods:
            against["Ours / baseline"] = [BASELINE]
        rows = [
            [p, *self.cells(p, methods), *(self.ratio(p, others) for others in against.values())]
            for p in problems
        ]
        return table(["Problem", *methods, *against], rows)

    def _mean_ratio(
        self, problems: Sequence[str], rivals: Collection[str], method: str = OURS
    ) -> str | None:
        ratios = [r for p in problems if (r := self.ratio(p, rivals, method)) is not None]
        return with_interval(ratios) if ratios else None

    def summary(
        self, groups: Mapping[str, Sequence[str]] = GROUPS, rivals: Collection[str] = RIVALS
    ) -> str:
        against = {rival: [rival] for rival in rivals if rival not in SPECIALISTS}
        against["The best rival on each problem"] = list(rivals)
        rows = [
            [name, *(self._mean_ratio(problems, others) for problems in groups.values())]
            for name, others in against.items()
        ]
        header = [f"{name} ({len(self.ran(group))} problems)" for name, group in groups.items()]
        return table(["Our regret over that of", *header], rows)

    def changes(self, pairs: Sequence[tuple[str, str]]) -> str:
        """For each group, the first method's regret and time over the second's."""
        rows = []
        for (method, other), (name, group) in product(pairs, (GROUPS | SMALL_GROUPS).items()):
            if both := self.ran(self.ran(group, method), other):
                times = [self.seconds(p, method) / self.seconds(p, other) for p in both]
                regret = self._mean_ratio(both, [other], method)
                rows.append([f"{method} / {other}", name, len(both), regret, gmean(times)])
        return table(["Ratio", "Group", "Problems", "Regret", "Time"], rows)
