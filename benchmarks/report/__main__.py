"""Fill the marked tables of the README and the docs, redraw docs/figures, and rerun the guide."""

import argparse
import re
from pathlib import Path

from benchmarks.harness import RESULTS
from benchmarks.report import (
    claims,
    constrained,
    coverage,
    figures,
    fronts,
    guide,
    headline,
    hosts,
    performance,
    quality,
    testbed,
)
from benchmarks.report.runs import Runs

MARKED = re.compile(r"(<!-- table: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def redraw(results: Path, root: Path) -> None:
    runs = Runs(results / "runs.jsonl")
    tables = quality.tables(runs) | claims.tables(runs)
    for module in (constrained, coverage, fronts, headline, hosts, performance, testbed):
        tables |= module.tables(results)
    for page in [root / "README.md", *root.glob("docs/*.md")]:
        page.write_text(MARKED.sub(lambda m: m[1] + tables[m[2]] + m[3], page.read_text()))
    figures.draw_all(runs, results, root / "docs" / "figures")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS)
    root = Path(__file__).parents[2]
    redraw(parser.parse_args().results, root)
    guide.rerun(root / "docs")
