"""The paper's claims, judged on our reading of its method: `preset="paper"`."""

import numpy as np
import torch

from benchmarks.methods import FULL, SLOW
from benchmarks.problems import PROBLEMS
from benchmarks.report.markdown import number, table
from benchmarks.report.runs import Runs

# Problem, calls, peer, and the verdicts that would bear the claim out.
_BETTER, _LEVEL = ("better",), ("better", "similar")
COMPARISONS = {
    "Branin: level with ALEBO and SAASBO at 50 points": (
        "branin",
        SLOW,
        ["alebo", "saasbo"],
        _LEVEL,
    ),
    "Branin: ahead of REMBO and HeSBO": ("branin", FULL, ["rembo", "hesbo"], _BETTER),
    "Camel: ahead of REMBO and HeSBO": ("camel", FULL, ["rembo", "hesbo"], _BETTER),
    "Camel: level with TuRBO": ("camel", FULL, ["turbo"], _LEVEL),
    "Eggholder: no worse than REMBO, HeSBO or TuRBO": (
        "eggholder",
        FULL,
        ["rembo", "hesbo", "turbo"],
        _LEVEL,
    ),
    "Price: ahead of HeSBO": ("price", FULL, ["hesbo"], _BETTER),
    "Price: level with REMBO and TuRBO": ("price", FULL, ["rembo", "turbo"], _LEVEL),
    "Viola-Jones: level with HeSBO": ("viola-jones", FULL, ["hesbo"], _LEVEL),
    "Viola-Jones: ahead of REMBO and TuRBO": ("viola-jones", FULL, ["rembo", "turbo"], _BETTER),
}


def _row(claim: str, holds: bool | None, evidence: str = "") -> list[str]:
    return [claim, {None: "not run", True: "reproduced", False: "not reproduced"}[holds], evidence]


def _comparisons(runs: Runs) -> list[list[str]]:
    rows = []
    for claim, (problem, calls, peers, wanted) in COMPARISONS.items():
        verdicts = {peer: runs.verdict(problem, "paper", peer, calls) for peer in peers}
        holds = None if None in verdicts.values() else all(v in wanted for v in verdicts.values())
        evidence = ", ".join(f"{peer}: {verdict}" for peer, verdict in verdicts.items() if verdict)
        rows.append(_row(claim, holds, evidence))
    return rows


def _default_thresholds(runs: Runs) -> list[str]:
    claim = "Viola-Jones: lower test error than OpenCV's thresholds"
    if not (found := runs.reaching("viola-jones", "paper", FULL)):
        return _row(claim, None)
    defaults = torch.full((22,), 2 / 3, dtype=torch.double)
    theirs = np.mean([PROBLEMS["viola-jones"](run["seed"]).test_score(defaults) for run in found])
    ours = np.mean([run["test_score"][str(FULL)] for run in found])
    return _row(claim, bool(ours < theirs), f"mean {number(ours)}% against {number(theirs)}%")


def _example_one(runs: Runs) -> list[str]:
    claim = "Example 1: the aggregate varies less over designs than one PCA embedding"
    single, many = (runs.scores("hartmann6", name, 400) for name in ("one-pca", "aggregated-pca"))
    if min(len(single), len(many)) < 3:
        return _row(claim, None)
    evidence = " against ".join(
        f"{number(s.mean())} with sd {number(s.std(ddof=1))} ({len(s)})" for s in (many, single)
    )
    return _row(claim, bool(many.std() < single.std()), f"regret {evidence}")


def tables(runs: Runs) -> dict[str, str]:
    rows = [*_comparisons(runs), _default_thresholds(runs), _example_one(runs)]
    return {"claims": table(["Claim", "Outcome", "Evidence"], rows)}
