"""From the runs with several objectives to their scores and tables."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np
import torch

from benchmarks.problems.fronts import PROBLEMS, FrontProblem, hypervolume
from benchmarks.report.markdown import median_cells, table
from benchmarks.table import read_cases
from benchmarks.testbed.regret import Ratio

FULL, SHORT = 600, 150
OURS = "mambo"
NSGA2 = {f"nsga2-{population}": population for population in (20, 50)}
BATCH = 8  # of qLogNEHVI
RIVALS = {"NSGA-II": list(NSGA2), "Optuna": ["optuna"], "Weighted": ["weighted"]}


@cache
def _problem(name: str) -> FrontProblem:
    """The front and the reference are the same for every seed."""
    return PROBLEMS[name](0)


class FrontScores:
    """The gap of each answer's true hypervolume to the best known one, as a percentage."""

    def __init__(self, cases: Mapping[str, dict]) -> None:
        self._runs: dict[tuple[str, str, int], list[dict]] = defaultdict(list)
        for name, run in sorted(cases.items()):
            problem, method, budget, _ = name.split("/")
            self._runs[problem, method, int(budget)].append(run)
        self.best_volume, self.of = cache(self._best_volume), cache(self._scores)

    def runs(self, problem: str, method: str, budget: int = FULL) -> list[dict]:
        return self._runs.get((problem, method, budget), [])

    def _best_volume(self, name: str) -> float:
        problem = _problem(name)
        if problem.exact_volume is not None:
            return problem.exact_volume
        runs = [run for key, found in self._runs.items() if key[0] == name for run in found]
        answers = [problem.reference.new_tensor(run["values"]) for run in runs]
        return hypervolume(torch.cat([problem.best_values(), *answers]), problem.reference)

    def _scores(self, problem: str, method: str, budget: int = FULL) -> np.ndarray:
        reference = _problem(problem).reference
        answers = [reference.new_tensor(r["values"]) for r in self.runs(problem, method, budget)]
        shares = [hypervolume(each, reference) / self.best_volume(problem) for each in answers]
        return 100 * (1 - np.array(shares))

    def ratio(self, problem: str, rivals: Sequence[str], budget: int = FULL) -> float | None:
        """Our median score over that of the best of `rivals`."""
        ours, *theirs = (self.of(problem, method, budget) for method in (OURS, *rivals))
        medians = [np.median(each) for each in theirs if len(each)]
        return float(np.median(ours) / min(medians)) if len(ours) and medians else None

    def seconds(self, problem: str, method: str, budget: int = FULL) -> float | None:
        runs = self.runs(problem, method, budget)
        return float(np.median([run["seconds"] for run in runs])) if runs else None

    def covered(self, problem: str) -> np.ndarray:
        """For our points and their noisy objectives, whether `mean ± 2 sem` holds the truth."""
        runs, exact = self.runs(problem, OURS), _problem(problem).noise_free
        truth, mean, sem = (
            np.concatenate([run[key] for run in runs]) for key in ("values", "means", "sems")
        )
        return np.delete(abs(mean - truth) <= 2 * sem, exact, 1)


def _over(first: float | None, second: float | None) -> float | None:
    return None if first is None or second is None else first / second


def described() -> str:
    rows = [
        [name, each.dim, each.active_dim, len(each.reference), each.shape]
        for name, each in zip(PROBLEMS, map(_problem, PROBLEMS), strict=True)
    ]
    return table(["Problem", "Inputs", "That matter", "Objectives", "Front"], rows)


def by_problem(scores: FrontScores, problems: Sequence[str]) -> str:
    methods = [OURS, *(method for group in RIVALS.values() for method in group)]
    rows = [
        [
            problem,
            *median_cells([scores.of(problem, method) for method in methods]),
            *(scores.ratio(problem, group) for group in RIVALS.values()),
        ]
        for problem in problems
    ]
    return table(["Problem", *methods, *(f"Ours / {name}" for name in RIVALS)], rows)


def summary(scores: FrontScores, problems: Sequence[str]) -> str:
    rows = []
    for name, rivals in RIVALS.items():
        ratios = list(filter(None, (scores.ratio(problem, rivals) for problem in problems)))
        rows.append([name, len(ratios), Ratio.of_logs(np.log(ratios))])
    return table(["Rival", "Problems", "Our score over its (95%)"], rows)


def against_qlognehvi(scores: FrontScores, problems: Sequence[str]) -> str:
    methods, rows = (OURS, "qlognehvi"), []
    for problem in problems:
        if any(scores.runs(problem, method, SHORT) for method in methods):
            cells = median_cells([scores.of(problem, method, SHORT) for method in methods])
            times = [scores.seconds(problem, method, SHORT) for method in methods]
            rows.append(
                [problem, *cells, scores.ratio(problem, methods[1:], SHORT), *times, _over(*times)]
            )
    header = ["Problem", OURS, f"qLogNEHVI, batches of {BATCH}", "Ratio"]
    return table([*header, "Our seconds", "Its seconds", "Ratio"], rows)


def coverage(scores: FrontScores, problems: Sequence[str]) -> str:
    def row(name: str, found: list[np.ndarray], runs: int) -> list:
        each = np.concatenate([covered.ravel() for covered in found])
        at_once = np.concatenate([covered.all(1) for covered in found])
        return [name, runs, len(at_once) / runs, 100 * each.mean(), 100 * at_once.mean()]

    found = {p: scores.covered(p) for p in problems if scores.runs(p, OURS)}
    runs = {problem: len(scores.runs(problem, OURS)) for problem in found}
    rows = [row(problem, [found[problem]], runs[problem]) for problem in found]
    rows += [row("All", list(found.values()), sum(runs.values()))] if found else []
    header = ["Problem", "Seeds", "Points a front", "Means covered, %"]
    return table([*header, "Points with all covered, %"], rows)


def times(scores: FrontScores, problems: Sequence[str]) -> str:
    rows = []
    for problem in problems:
        if scores.runs(problem, OURS):
            both = [scores.seconds(problem, method) for method in (OURS, "single")]
            rows.append([problem, *both, _over(*both)])
    return table(["Problem", "`pareto`, seconds", "`minimize`, seconds", "Ratio"], rows)


def measured(scores: FrontScores, problems: Sequence[str]) -> dict[str, str]:
    makers = {
        "fronts-scores": by_problem,
        "fronts-summary": summary,
        "fronts-qlognehvi": against_qlognehvi,
        "fronts-coverage": coverage,
        "fronts-time": times,
    }
    return {name: make(scores, problems) for name, make in makers.items()}


def tables(results: Path) -> dict[str, str]:
    scores = FrontScores(read_cases(results / "fronts.jsonl"))
    return {"fronts-problems": described()} | measured(scores, list(PROBLEMS))
