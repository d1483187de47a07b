"""From the suite's runs to regrets, and to our ratios against the rivals."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import product
from typing import NamedTuple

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
CAP = 10  # on a ratio either way, so that no one problem carries a mean
TIE = 1.2  # Ratios within this factor of 1 are ties.
COLUMNS = ["Problems", "Seeds", "Ratio", "Wins–ties–losses", "Uncapped", "Worst"]


def with_interval(ratios: Sequence[float]) -> str:
    """The geometric mean, with a 95% interval from resampling."""
    resampled = gmean(np.random.default_rng(0).choice(ratios, (4000, len(ratios))), 1)
    low, high = np.quantile(resampled, [0.025, 0.975])
    return f"{number(gmean(ratios))} ({number(low)} to {number(high)})"


def capped(ratios: Iterable[float]) -> list[float]:
    return [min(max(ratio, 1 / CAP), CAP) for ratio in ratios]


class Comparison(NamedTuple):
    """One method's regret over another's on each problem, and the seed counts behind them."""

    ratios: dict[str, float]
    seeds: set[int]

    def cells(self, columns: Sequence[str] = COLUMNS) -> list[object]:
        if not self.ratios:
            return ["not run" if column == "Ratio" else None for column in columns]
        ratios, worst = np.array([*self.ratios.values()]), max(self.ratios, key=self.ratios.get)
        wins, losses = (ratios < 1 / TIE).sum(), (ratios > TIE).sum()
        cells = {
            "Problems": len(ratios),
            "Seeds": "–".join(map(str, sorted({min(self.seeds), max(self.seeds)}))),
            "Ratio": with_interval(capped(ratios)),
            "Wins–ties–losses": f"{wins}–{len(ratios) - wins - losses}–{losses}",
            "Uncapped": gmean(ratios),
            "Worst": f"{number(self.ratios[worst])} ({worst})",
        }
        return [cells[column] for column in columns]


class Scores:
    def __init__(self, runs: dict[tuple[str, str, int, int], dict]) -> None:
        self._runs: dict[tuple[str, str, int], dict[int, dict]] = defaultdict(dict)
        self._least: dict[str, float] = defaultdict(lambda: np.inf)
        for (problem, method, budget, seed), run in sorted(runs.items()):
            self._runs[problem, method, budget][seed] = run
            self._least[problem] = min(self._least[problem], *run["scores"].values())

    def _by_seed(self, problem: str, method: str, budget: int = 0) -> dict[int, dict]:
        return self._runs.get((problem, method, budget or budget_of(problem)), {})

    def _found(self, problem: str, method: str, budget: int = 0) -> list[dict]:
        return list(self._by_seed(problem, method, budget).values())

    def budgets(self, problems: Sequence[str], method: str) -> list[int]:
        return sorted({b for p, m, b in self._runs if m == method and p in problems})

    def of(self, problem: str, method: str, budget: int = 0, calls: int = 0) -> np.ndarray:
        """Each seed's score after `calls` calls, or at the end; by default at the usual budget."""
        calls = calls or budget or budget_of(problem)
        scores = np.array([run["scores"][calls] for run in self._found(problem, method, budget)])
        return scores.clip(_FLOOR) if problem in SMALL else scores

    def seconds(self, problem: str, method: str, budget: int = 0) -> float:
        return float(np.median([run["seconds"] for run in self._found(problem, method, budget)]))

    def regrets(self, problem: str, method: str, calls: int = 0, budget: int = 0) -> np.ndarray:
        """Where the optimum is unknown, from the best value that any run found."""
        least = self._least[problem] if problem in SCORED_BY_VALUE else 0
        return self.of(problem, method, budget, calls) - least

    def _medians(self, problem: str, methods: Collection[str] = ()) -> dict[str, float]:
        methods = methods or [OURS, *(SMALL_RIVALS if problem in SMALL else RIVALS)]
        return {m: float(np.median(r)) for m in methods if len(r := self.regrets(problem, m))}

    def _floor(self, problem: str) -> float:
        usual = list(self._medians(problem).values()) if problem in SCORED_BY_VALUE else []
        return max(_NEGLIGIBLE * float(np.median(usual or [0])), _FLOOR)

    def median_regrets(self, problem: str, methods: Collection[str] = ()) -> dict[str, float]:
        """Of those of `methods` that have run; by default, of ours and the problem's rivals."""
        floor = self._floor(problem)
        return {m: max(regret, floor) for m, regret in self._medians(problem, methods).items()}

    def ratio(self, problem: str, rivals: Collection[str], method: str = OURS) -> float | None:
        """The median regret of `method` over that of the best of `rivals`."""
        regrets = self.median_regrets(problem, [method, *rivals])
        theirs = [regrets[rival] for rival in rivals if rival in regrets]
        return regrets[method] / min(theirs) if theirs and method in regrets else None

    def against(
        self, problems: Sequence[str], rivals: Collection[str], method: str = OURS
    ) -> Comparison:
        """`method` against the best of `rivals`, on the problems where both have run."""
        ratios = {p: r for p in problems if (r := self.ratio(p, rivals, method)) is not None}
        seeds = {len(self._found(p, m)) for p in ratios for m in (method, *rivals)}
        return Comparison(ratios, seeds - {0})

    def variant(self, problems: Sequence[str], method: str, budget: int = 0) -> Comparison:
        """`method` against our default. A seed also draws the problem, so both must have run it."""
        found = Comparison({}, set())
        for problem in problems:
            seeds = {m: list(self._by_seed(problem, m, budget)) for m in (method, OURS)}
            if shared := np.intersect1d(*seeds.values()).tolist():
                theirs, ours = (
                    np.median(self.regrets(problem, m, budget=budget)[np.isin(own, shared)])
                    for m, own in seeds.items()
                )
                floor = self._floor(problem)
                found.ratios[problem] = float(max(theirs, floor) / max(ours, floor))
                found.seeds.add(len(shared))
        return found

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

    def summary(
        self, groups: Mapping[str, Sequence[str]] = GROUPS, rivals: Collection[str] = RIVALS
    ) -> str:
        opponents = {rival: [rival] for rival in rivals if rival not in SPECIALISTS}
        opponents["the best on each"] = list(rivals)
        rows = [
            [group, name, *self.against(problems, others).cells()]
            for (group, problems), (name, others) in product(groups.items(), opponents.items())
            if self.ran(problems)
        ]
        return table(["Group", "Rival", *COLUMNS], rows)

    def changes(self, pairs: Sequence[tuple[str, str]]) -> str:
        """For each group, the first method's regret, uncapped, and time over the second's."""
        rows = []
        for (method, other), (name, group) in product(pairs, (GROUPS | SMALL_GROUPS).items()):
            if both := self.ran(self.ran(group, method), other):
                times = [self.seconds(p, method) / self.seconds(p, other) for p in both]
                regret = with_interval([*self.against(both, [other], method).ratios.values()])
                rows.append([f"{method} / {other}", name, len(both), regret, gmean(times)])
        return table(["Ratio", "Group", "Problems", "Regret", "Time"], rows)
