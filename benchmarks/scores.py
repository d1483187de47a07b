"""From the suite's runs to regrets, and to our ratios against the rivals."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.stats import gmean

from benchmarks.problems import SCORED_BY_VALUE, SET_ASIDE, SUITE, TUNING
from benchmarks.report.markdown import median_cells, number, table
from benchmarks.rivals import RIVALS

BUDGET = 500
OURS = "mambo"
GROUPS = {"Tuning": TUNING, "Set aside": SET_ASIDE}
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

    def of(self, problem: str, method: str, budget: int = BUDGET, calls: int = 0) -> np.ndarray:
        """Each seed's score after `calls` calls, or at the end."""
        runs = self._runs[problem, method, budget]
        return np.array([run["scores"][calls or budget] for run in runs])

    def seconds(self, problem: str, method: str, budget: int = BUDGET) -> float:
        return float(np.median([run["seconds"] for run in self._runs[problem, method, budget]]))

    def regrets(self, problem: str, method: str, calls: int = 0) -> np.ndarray:
        """Where the optimum is unknown, from the best value that any run found."""
        least = self._least[problem] if problem in SCORED_BY_VALUE else 0
        return self.of(problem, method, calls=calls) - least

    def median_regrets(self, problem: str) -> dict[str, float]:
        found = {m: np.median(r) for m in (OURS, *RIVALS) if len(r := self.regrets(problem, m))}
        least = _NEGLIGIBLE * np.median(list(found.values()) or [0]) * (problem in SCORED_BY_VALUE)
        return {method: float(max(regret, least, 1e-12)) for method, regret in found.items()}

    def ratio(self, problem: str, rivals: Sequence[str], method: str = OURS) -> float | None:
        """The median regret of `method` over that of the best of `rivals`."""
        regrets = self.median_regrets(problem)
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
        return np.maximum(both[0], 1e-12) / np.maximum(both[1], 1e-12)

    def cells(self, problem: str, methods: Sequence[str], budget: int = BUDGET) -> list[str | None]:
        return median_cells([self.of(problem, method, budget) for method in methods])

    def medians(self, problems: Sequence[str], methods: Sequence[str], budget: int = BUDGET) -> str:
        ran = [p for p in problems if all(len(self.of(p, m, budget)) for m in methods[:2])]
        return table(["Problem", *methods], [[p, *self.cells(p, methods, budget)] for p in ran])

    def by_problem(self, problems: Sequence[str] = SUITE) -> str:
        methods = [OURS, *RIVALS]
        rows = [[p, *self.cells(p, methods), self.ratio(p, list(RIVALS))] for p in problems]
        return table(["Problem", *methods, "Ours / best"], [row for row in rows if row[1]])

    def summary(self) -> str:
        def cell(problems: Sequence[str], rivals: Sequence[str]) -> str | None:
            ratios = [r for p in problems if (r := self.ratio(p, rivals)) is not None]
            return with_interval(ratios) if ratios else None

        against = {rival: [rival] for rival in RIVALS if rival != "astro-df"}
        against["The best rival on each problem"] = list(RIVALS)
        rows = [
            [name, *(cell(problems, rivals) for problems in GROUPS.values())]
            for name, rivals in against.items()
        ]
        header = [f"{name} ({len(problems)} problems)" for name, problems in GROUPS.items()]
        return table(["Our regret over that of", *header], rows)
