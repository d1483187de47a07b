"""The paper's claims, judged on our reading of its method: `preset="paper"`."""

import numpy as np
from scipy.stats import iqr

from benchmarks.methods import FULL, SLOW
from benchmarks.problems import IN_PAPER
from benchmarks.problems.viola_jones import default_test_error
from benchmarks.report.markdown import number, table
from benchmarks.report.runs import LEAST_SEEDS, Runs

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
    "Viola-Jones test error: level with HeSBO": ("viola-jones", FULL, ["hesbo"], _LEVEL),
    "Viola-Jones test error: ahead of REMBO and TuRBO": (
        "viola-jones",
        FULL,
        ["rembo", "turbo"],
        _BETTER,
    ),
}


def _row(claim: str, holds: bool | None, evidence: str = "") -> list[str]:
    return [
        claim,
        {None: "too few runs", True: "reproduced", False: "not reproduced"}[holds],
        evidence,
    ]


def _comparisons(runs: Runs) -> list[list[str]]:
    rows = []
    for claim, (problem, calls, peers, wanted) in COMPARISONS.items():
        key = "test_score" if problem == "viola-jones" else "score"
        verdicts = {peer: runs.verdict(problem, "paper", peer, calls, key) for peer in peers}
        holds = None if None in verdicts.values() else all(v in wanted for v in verdicts.values())
        evidence = ", ".join(f"{peer}: {verdict}" for peer, verdict in verdicts.items() if verdict)
        rows.append(_row(claim, holds, evidence))
    return rows


def _default_thresholds(runs: Runs) -> list[str]:
    claim = "Viola-Jones: lower test error than OpenCV's thresholds"
    if not (found := runs.reaching("viola-jones", "paper", FULL)):
        return _row(claim, None)
    theirs = default_test_error([run["seed"] for run in found])
    ours = np.mean([run["test_score"][str(FULL)] for run in found])
    return _row(claim, bool(ours < theirs), f"mean {number(ours)}% against {number(theirs)}%")


def _example_one(runs: Runs) -> list[str]:
    claim = "Example 1: the aggregate varies less over designs than one PCA embedding"
    single, many = (runs.scores("hartmann6", name, 400) for name in ("one-pca", "aggregated-pca"))
    if min(len(single), len(many)) < LEAST_SEEDS:
        return _row(claim, None)
    evidence = " against ".join(
        f"{number(s.mean())} with sd {number(s.std(ddof=1))} ({len(s)})" for s in (many, single)
    )
    return _row(claim, bool(many.std() < single.std()), f"regret {evidence}")


def _run_time(runs: Runs, claim: str, problems: list[str], peers: list[str], most: float) -> list:
    """Whether a new point takes at most `most` times as long as each peer's, on each problem."""
    times = {m: [runs.seconds_per_point(p, m) for p in problems] for m in ["paper", *peers]}
    if any(None in row for row in times.values()):
        return _row(claim, None)
    worst = {peer: float(np.divide(times["paper"], times[peer]).max()) for peer in peers}
    evidence = ", ".join(f"{number(ratio)} of {peer}'s" for peer, ratio in worst.items())
    return _row(claim, max(worst.values()) <= most, f"at most {evidence}")


def _run_times(runs: Runs) -> list[list[str]]:
    comparable = "Time a point: below or near that of REMBO, HeSBO and TuRBO (taken as within 1.5x)"
    shorter = "Time a point on Branin: far below ALEBO's and SAASBO's (taken as a fifth)"
    return [
        _run_time(runs, comparable, IN_PAPER, ["rembo", "hesbo", "turbo"], 1.5),
        _run_time(runs, shorter, ["branin"], ["alebo", "saasbo"], 0.2),
    ]


def _spread(runs: Runs) -> list[str]:
    claim = "A shorter interquartile range than REMBO and HeSBO on all five problems"
    scores = [[runs.scores(p, m, FULL) for m in ("paper", "rembo", "hesbo")] for p in IN_PAPER]
    if min(len(each) for row in scores for each in row) < LEAST_SEEDS:
        return _row(claim, None)
    shorter = sum(iqr(ours) < min(map(iqr, theirs)) for ours, *theirs in scores)
    return _row(claim, bool(shorter == len(IN_PAPER)), f"on {shorter}")


def tables(runs: Runs) -> dict[str, str]:
    rows = [*_comparisons(runs), _default_thresholds(runs), _spread(runs)]
    rows += [*_run_times(runs), _example_one(runs)]
    return {"claims": table(["Claim", "Outcome", "Evidence"], rows)}
