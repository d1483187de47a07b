"""Tables of the default search: on the suite, under constraints, and inside other libraries."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from benchmarks import constrained, hosts
from benchmarks.coverage import KINDS
from benchmarks.methods.ablations import ABLATIONS
from benchmarks.problems import DISCRETE, SET_ASIDE, SMALL, SUITE, TUNING
from benchmarks.report.markdown import table
from benchmarks.rivals import SMALL_RIVALS
from benchmarks.scores import COLUMNS, OURS, SMALL_GROUPS, Scores
from benchmarks.table import read_cases, read_runs

SHORT = 200


def _variants(suite: Scores, methods: Iterable[str]) -> str:
    rows = []
    for method in methods:
        groups = {
            f"suite, {budget} calls": suite.variant(SUITE, method, budget)
            for budget in suite.budgets(SUITE, method)
        } | {"small": suite.variant(SMALL, method)}
        rows += [[method, name, *each.cells()] for name, each in groups.items() if each.ratios]
    return table(["Variant", "Group", *COLUMNS], rows)


def _continuous(problems: list[str]) -> list[str]:
    return [problem for problem in problems if problem not in DISCRETE]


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
        "tuning": suite.by_problem(_continuous(TUNING)),
        "set-aside": suite.by_problem(_continuous(SET_ASIDE)),
        "discrete": suite.by_problem(DISCRETE),
        "small-summary": suite.summary(SMALL_GROUPS, SMALL_RIVALS),
        "small": suite.by_problem(SMALL, SMALL_RIVALS),
        "at-200": suite.medians(SUITE, [OURS, "botorch", "optuna", "plain-gp"], SHORT),
        "in-flight": _variants(suite, ["mambo-32"]),
        "trust-region": _variants(suite, ["trust-region"]),
        "ablation": _variants(suite, ABLATIONS),
        "coverage": _coverage(read_cases(results / "coverage.jsonl")),
        "constrained": _constrained(Scores(read_runs(results / "constrained.csv"))),
        "hosts": _hosts(Scores(read_runs(results / "hosts.csv"))),
    }
