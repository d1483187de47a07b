"""Tables of the paper's experiments."""

from collections.abc import Sequence

import numpy as np

from benchmarks.methods import COSTLY, FULL, SLOW
from benchmarks.problems import IN_PAPER
from benchmarks.problems.viola_jones import default_test_error
from benchmarks.report.markdown import median_cells, table
from benchmarks.report.runs import METHODS, Runs


def medians(
    runs: Runs, problems: Sequence[str], methods: Sequence[str], calls: int, key: str = "score"
) -> str:
    """Median and seed count, with the best of each row in bold. Methods not run are left out."""
    methods = [m for m in methods if any(runs.reaching(p, m, calls) for p in problems)]
    rows = [[p, *median_cells([runs.scores(p, m, calls, key) for m in methods])] for p in problems]
    return table(["Problem", *methods], rows)


def test_errors(runs: Runs) -> str:
    rows = []
    for method in METHODS:
        if len(errors := runs.scores("viola-jones", method, COSTLY, "test_score")):
            seeds = [run["seed"] for run in runs.reaching("viola-jones", method, COSTLY)]
            rows.append([method, len(errors), errors.mean(), default_test_error(seeds)])
    return table(
        ["Method", "Seeds", "Mean test error, %", "OpenCV's thresholds, same splits"], rows
    )


def convergence(runs: Runs) -> str:
    rows, found = [], runs.by_pair.get(("branin-2d", "paper"), [])
    for budget in sorted({run["budget"] for run in found}):
        own = [run for run in found if run["budget"] == budget]
        regret = float(np.median([run["score"][str(budget)] for run in own]))
        errors = np.array([run["reported_error"] for run in own])
        rows.append([budget, len(own), regret, errors.mean(), np.sqrt((errors**2).mean())])
    return table(["Calls", "Seeds", "Median regret", "Bias of `mean`", "RMS error of `mean`"], rows)


def tables(runs: Runs) -> dict[str, str]:
    return {
        "paper-880": medians(runs, IN_PAPER, METHODS, FULL),
        "paper-200": medians(runs, ["branin"], METHODS, SLOW),
        "test-error": test_errors(runs),
        "convergence": convergence(runs),
    }
