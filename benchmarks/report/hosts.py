"""The table of the search inside Ax and Optuna."""

from pathlib import Path

import numpy as np

from benchmarks import hosts
from benchmarks.report import pruning
from benchmarks.report.markdown import table
from benchmarks.table import read_runs


def tables(results: Path) -> dict[str, str]:
    runs, rows = read_runs(results / "hosts.csv"), []
    for problem in hosts.PROBLEMS:
        for name, method in hosts.METHODS.items():
            key = (f"{problem}-{method.dim}d", name, method.budget)
            if found := [run for each, run in runs.items() if each[:3] == key]:
                regret = np.median([run["scores"][method.budget] for run in found])
                rows.append([*key, len(found), regret, np.median([r["seconds"] for r in found])])
    header = ["Problem", "Method", "Trials", "Seeds", "Median regret", "Seconds a run"]
    return {"hosts": table(header, rows)} | pruning.tables(results)
