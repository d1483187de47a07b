"""The table of limits, constraints and common seeds."""

from pathlib import Path

import numpy as np

from benchmarks.constrained import PLAN
from benchmarks.report.markdown import table
from benchmarks.table import read_runs


def tables(results: Path) -> dict[str, str]:
    runs, rows = read_runs(results / "constrained.csv"), []

    def final_scores(*key: object) -> np.ndarray:
        return np.array([run["scores"][key[2]] for found, run in runs.items() if found[:3] == key])

    for name, method, budget in sorted(PLAN):
        if len(costs := final_scores(name, method, budget)):
            excess = final_scores(f"{name}-excess", method, budget)
            feasible = int((excess <= 0).sum()) if len(excess) else None
            rows.append([name, method, budget, len(costs), f"{np.median(costs):.1f}", feasible])
    header = ["Problem", "Method", "Calls", "Seeds", "Median cost", "Runs within limits"]
    return {"constrained": table(header, rows)}
