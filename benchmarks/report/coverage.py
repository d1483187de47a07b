"""The table of how often the reported error covers the truth."""

from pathlib import Path

from benchmarks.coverage import KINDS
from benchmarks.report.markdown import table
from benchmarks.table import read_cases


def tables(results: Path) -> dict[str, str]:
    cases = read_cases(results / "coverage.jsonl")
    rows = [
        [kind, *(cases.get(f"{kind}-{how}", {}).get("covered") for how in ("budget", "open"))]
        for kind in KINDS
    ]
    return {"coverage": table(["Noise", "With a budget", "Without"], rows)}
