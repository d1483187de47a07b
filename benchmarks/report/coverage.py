"""The tables of how far a result's claims hold."""

from pathlib import Path

import numpy as np

from benchmarks.coverage import KINDS
from benchmarks.report.markdown import table
from benchmarks.table import read_cases
from benchmarks.testbed.families import GROUPS


def _of(hits: int, total: int) -> str:
    return f"{hits} of {total}"


def _by_noise(cases: dict[str, dict]) -> str:
    def cells(kind: str, how: str) -> list:
        batches = [case for name, case in cases.items() if name.endswith(f"-{kind}-{how}")]
        if not (widths := [width for batch in batches for width in batch["widths"]]):
            return [None, None]
        return [_of(sum(b["covered"] for b in batches), len(widths)), float(np.median(widths))]

    rows = [[kind, *cells(kind, "budget"), *cells(kind, "open")] for kind in KINDS]
    return table(["Noise", "Measured: covered", "Width", "Estimated: covered", "Width"], rows)


def _by_group(cases: dict[str, dict]) -> str:
    rows = []
    for group in ("all", "formulas", "simulators", "models", "discrete"):
        runs = [c for name, c in cases.items() if c and name.partition("-")[2] in GROUPS[group]]
        if not runs:
            continue
        means = sum(abs(run["error"]) <= 2 * run["sem"] for run in runs)
        gains = sum(abs(run["gain_error"]) <= 2 * run["gain_sem"] for run in runs)
        width = float(np.median([run["sem"] / run["true_sem"] for run in runs if run["true_sem"]]))
        losses, spans = np.concatenate([run["ranges"] for run in runs]).T
        ranges = _of(int((losses <= 2).sum()), len(losses)), float(spans.mean())
        rows.append([group, _of(means, len(runs)), width, _of(gains, len(runs)), *ranges])
    header = ["Problems", "Mean covered", "Width", "Gain covered", "Ranges that hold", "Their span"]
    return table(header, rows)


def tables(results: Path) -> dict[str, str]:
    return {
        "answers": _by_group(read_cases(results / "answers.jsonl")),
        "coverage": _by_noise(read_cases(results / "coverage.jsonl")),
    }
