"""Fill the marked tables of the README and the docs, redraw docs/figures, and rerun the guide."""

import argparse
import re
from pathlib import Path

from benchmarks.harness import RESULTS
from benchmarks.report import (
    claims,
    comparison,
    figures,
    fronts,
    guide,
    headline,
    performance,
    quality,
)
from benchmarks.report.runs import Runs
from benchmarks.scores import Scores
from benchmarks.table import read_runs

MARKED = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def redraw(results: Path, root: Path) -> None:
    runs, suite = Runs(results / "runs.jsonl"), Scores(read_runs(results / "suite.csv"))
    tables = quality.tables(runs) | comparison.tables(suite, results) | claims.tables(runs)
    tables |= performance.tables(results) | headline.tables(suite, results) | fronts.tables(results)
    for page in [root / "README.md", *root.glob("docs/*.md")]:
        page.write_text(MARKED.sub(lambda m: m[1] + tables[m[2]] + m[3], page.read_text()))
    figures.draw_all(runs, suite, results, root / "docs" / "figures")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS)
    root = Path(__file__).parents[2]
    redraw(parser.parse_args().results, root)
    guide.rerun(root / "docs")
