"""Tables of the default search: on the suite, under constraints, and inside other libraries."""

from itertools import product
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks import constrained, hosts
from benchmarks.coverage import KINDS
from benchmarks.methods.ablations import ABLATIONS
from benchmarks.problems import BUDGET, SET_ASIDE, SMALL, SUITE, TUNING
from benchmarks.report.markdown import table
from benchmarks.rivals import SMALL_RIVALS
from benchmarks.scores import OURS, SMALL_GROUPS, Scores, with_interval
from benchmarks.table import read_cases, read_runs

SHORT = 200


def _ablation(suite: Scores) -> str:
    rows = []
    for budget, name in product((SHORT, BUDGET), ABLATIONS):
        pairs = [suite.paired_ratios(problem, name, budget) for problem in SUITE]
        if ratios := [gmean(each) for each in pairs if len(each)]:
            changed = [sum(r > 1.5 for r in ratios), sum(r < 1 / 1.5 for r in ratios)]
            seeds = min(len(each) for each in pairs if len(each))
            rows.append([name, budget, len(ratios), seeds, with_interval(ratios), *changed])
    header = ["Variant", "Calls", "Problems", "Seeds", "Regret over the default's"]
    return table([*header, "Problems 1.5x worse", "1.5x better"], rows)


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
        "small-summary": suite.summary(SMALL_GROUPS, SMALL_RIVALS),
        "small": suite.by_problem(SMALL, SMALL_RIVALS),
        "at-2000": suite.medians(SUITE, [OURS, "cma"], 2000),
        "at-200": suite.medians(SUITE, [OURS, "botorch", "optuna", "plain-gp"], SHORT),
        "serial": suite.medians(SUITE, [OURS, "mambo-serial"], SHORT),
        "ablation": _ablation(suite),
        "coverage": _coverage(read_cases(results / "coverage.jsonl")),
        "constrained": _constrained(Scores(read_runs(results / "constrained.csv"))),
        "hosts": _hosts(Scores(read_runs(results / "hosts.csv"))),
    }
