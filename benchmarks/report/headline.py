"""The README's table and picture: each claim beside the strongest rival that was run."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import swap
from benchmarks.problems.fronts import PROBLEMS
from benchmarks.report import fronts
from benchmarks.report.markdown import table
from benchmarks.report.testbed import OURS
from benchmarks.rivals import RIVALS
from benchmarks.scale import FUNCTIONS
from benchmarks.table import read_cases
from benchmarks.testbed.families import GROUPS
from benchmarks.testbed.regret import Ratio, log_ratios
from benchmarks.testbed.runs import read

_SEARCHES = {
    "applied": "simulators and model tuning",
    "formulas": "formulas",
    "discrete": "switches, options and grids",
}


class Claim(NamedTuple):
    """`ratio` is our error or regret over the rival's, and `time` is our time over its."""

    name: str
    rival: str
    ratio: Ratio | None
    time: float | None = None


def _swap(results: Path) -> Iterator[Claim]:
    ratio, ours, stock = swap.summary(read(results / swap.STORED.name))
    if ratio:
        yield Claim("Regret of a BoTorch script", "`SingleTaskGP`", ratio, ours / stock)


def _large_fit(results: Path) -> Iterator[Claim]:
    cases = read_cases(results / "scale.jsonl")
    pairs = [[cases.get(f"ours-{f}-2000-0"), cases.get(f"stock-{f}")] for f in FUNCTIONS]
    if pairs := list(filter(all, pairs)):
        ratio = Ratio.of_logs([np.log(ours["rmse"] / stock["rmse"]) for ours, stock in pairs])
        ours, stock = np.sum([[each["seconds"] for each in pair] for pair in pairs], 0)
        yield Claim("Error of a fit to 2,000 rows", "`SingleTaskGP`", ratio, float(ours / stock))


def _searches(results: Path) -> Iterator[Claim]:
    runs = read(results / "testbed.csv")
    logs = {rival: log_ratios(runs, OURS, rival) for rival in RIVALS}
    for group, name in _SEARCHES.items():
        for rival, each in logs.items():
            # A rival that ran on only some of the families cannot stand for the group.
            if {family for family, _ in each} >= set(GROUPS[group]):
                yield Claim(f"Regret on {name}", f"`{rival}`", Ratio.of(each, GROUPS[group]))


def _fronts(results: Path) -> Iterator[Claim]:
    scores = fronts.FrontScores(read_cases(results / "fronts.jsonl"))
    for rival, methods in fronts.RIVALS.items():
        ratios = list(filter(None, (scores.ratio(problem, methods) for problem in PROBLEMS)))
        yield Claim("Hypervolume gap of a front", rival, Ratio.of_logs(np.log(ratios)))


def claims(results: Path) -> list[Claim]:
    strongest: dict[str, Claim] = {}
    for source in (_swap, _large_fit, _searches, _fronts):
        for claim in source(results):
            if claim.ratio and claim.ratio >= strongest.get(claim.name, claim).ratio:
                strongest[claim.name] = claim
    return list(strongest.values())


def tables(results: Path) -> dict[str, str]:
    header = ["Measure", "Problems", "Strongest rival", "Ours over its (95%)", "Time over its"]
    rows = [[c.name, c.ratio.count, c.rival, c.ratio, c.time] for c in claims(results)]
    return {"headline": table(header, rows)}


def picture(results: Path) -> Any:
    figure, ax = plt.subplots(figsize=(9, 3.4), layout="constrained")
    shown = claims(results)
    for i, claim in enumerate(shown):
        ax.plot([claim.ratio.low, claim.ratio.high], [i, i], "C0")
        ax.plot(claim.ratio.mean, i, "C0o")
    labels = [f"{c.name}\n{c.ratio.count} problems, {c.rival.strip('`')}" for c in shown]
    ax.set_yticks(range(len(shown)), labels, fontsize=9)
    ax.axvline(1, color="grey")
    ax.set(xscale="log", xlim=(0.05, 2), xlabel="Ours over the rival's (lower is better)")
    ax.set_xticks([0.1, 0.2, 0.5, 1, 2], ["0.1", "0.2", "0.5", "1", "2"])
    ax.invert_yaxis()
    return figure
