"""Tables of the default search: on the suite, under constraints, and inside other libraries."""

from pathlib import Path

import numpy as np

from benchmarks import constrained, hosts
from benchmarks.coverage import KINDS
from benchmarks.problems import SET_ASIDE, SUITE, TUNING
from benchmarks.report.markdown import table
from benchmarks.report.performance import load
from benchmarks.scores import OURS, Scores
from benchmarks.table import read_runs


def _constrained(scores: Scores) -> str:
    rows = []
    for name, method, budget in sorted(constrained.PLAN):
        if len(costs := scores.of(name, method, budget)):
            excess = scores.of(f"{name}-excess", method, budget)
            feasible = int((excess <= 0).sum()) if len(excess) else None
            rows.append([name, method, budget, len(costs), f"{np.median(costs):.1f}", feasible])
    return table(["Problem", "Method", "Calls", "Seeds", "Median cost", "Runs within limits"], rows)


def _hosts(scores: Scores) -> str:
    rows = []
    for problem in hosts.PROBLEMS:
        for name, method in hosts.METHODS.items():
            key = (f"{problem}-{method.dim}d", name, method.budget)
            if len(regrets := scores.of(*key)):
                rows.append([*key, len(regrets), np.median(regrets), scores.seconds(*key)])
    return table(["Problem", "Method", "Trials", "Seeds", "Median regret", "Seconds a run"], rows)


def _coverage(cases: dict[str, dict]) -> str:
    rows = [
        [kind, *(cases.get(f"{kind}-{how}", {}).get("covered") for how in ("budget", "open"))]
        for kind in KINDS
    ]
    return table(["Noise", "With a budget", "Without"], rows)


def tables(suite: Scores, results: Path) -> dict[str, str]:
    return {
        "summary": suite.summary(),
        "tuning": suite.by_problem(TUNING),
        "set-aside": suite.by_problem(SET_ASIDE),
        "at-2000": suite.medians(SUITE, [OURS, "cma"], 2000),
        "at-200": suite.medians(SUITE, [OURS, "mambo-serial"], 200),
        "coverage": _coverage(load(results / "coverage")),
        "constrained": _constrained(Scores(read_runs(results / "constrained.csv"))),
        "hosts": _hosts(Scores(read_runs(results / "hosts.csv"))),
    }
