"""The default preset against what the project sets out to beat."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import gmean, rankdata

from benchmarks.methods import COSTLY, FULL, ONE_REPLICATION, SLOW
from benchmarks.problems import IN_PAPER, MAIN, SCORED_BY_VALUE
from benchmarks.report.markdown import number, table
from benchmarks.report.runs import METHODS, PAPER_PEERS, Runs


def mean_ranks(runs: Runs, problems: Sequence[str], calls: int) -> dict[str, float]:
    """By median score, among the methods that ran all of `problems`."""
    grid = {m: [runs.median(p, m, calls) for p in problems] for m in METHODS}
    grid = {method: medians for method, medians in grid.items() if None not in medians}
    if not grid or not problems:
        return {}
    return dict(zip(grid, rankdata(list(grid.values()), axis=0).mean(1).tolist(), strict=True))


def regret_ratio(runs: Runs, method: str, calls: int = COSTLY) -> float | None:
    """The geometric mean of median regrets over stock's, where the optimum is known."""
    known = [problem for problem in MAIN if problem not in SCORED_BY_VALUE]
    own, stock = ([runs.median(p, m, calls) for p in known] for m in (method, "stock"))
    return None if None in own + stock else float(gmean(np.divide(own, stock)))


def _shared_problems(runs: Runs) -> list[str]:
    """The problems of the method that ran fewest to 480 calls."""
    ran = [{p for p in MAIN if runs.best_setting(p, m, COSTLY)} for m in METHODS]
    return [problem for problem in MAIN if all(problem in each for each in ran if each)]


def _ranks(runs: Runs) -> str:
    shared = _shared_problems(runs)
    columns = {
        "Rank on all ten": mean_ranks(runs, MAIN, COSTLY),
        f"Rank on {', '.join(shared)}": mean_ranks(runs, shared, COSTLY),
        f"Rank on branin at {SLOW} calls": mean_ranks(runs, ["branin"], SLOW),
        "Regret / stock's": {method: regret_ratio(runs, method) for method in METHODS},
        f"The same at {ONE_REPLICATION} calls": {
            method: regret_ratio(runs, method, ONE_REPLICATION) for method in METHODS
        },
    }
    rows = [[method, *(column.get(method) for column in columns.values())] for method in METHODS]
    return table(["Method", *columns], [row for row in rows if any(row[1:])])


def _row(target: str, met: bool, evidence: str, complete: bool = True) -> list[str]:
    return [target, ("met" if complete else "met so far") if met else "**missed**", evidence]


def _never_worse(runs: Runs, target: str, pairs: list[tuple[str, str, int]]) -> list[str]:
    verdicts = {f"{m} on {p}": runs.verdict(p, "mambo", m, calls) for p, m, calls in pairs}
    worse = [name for name, verdict in verdicts.items() if verdict == "worse"]
    found = list(verdicts.values())
    evidence = f"better in {found.count('better')} of {len(found)} tests"
    evidence += f"; worse than {', '.join(worse)}" * bool(worse)
    evidence += f"; too few seeds for {found.count(None)}" * (None in found)
    return _row(target, not worse, evidence, None not in found)


def _against_baselines(runs: Runs) -> list[list[str]]:
    pairs = [
        (problem, peer, calls)
        for problem in IN_PAPER
        for peer, calls in PAPER_PEERS.items()
        if calls == FULL or problem == "branin"
    ]
    medians = [(p, m, runs.median(p, "mambo", c), runs.median(p, m, c)) for p, m, c in pairs]
    known = [entry for entry in medians if None not in entry]
    beaten = [(problem, peer) for problem, peer, ours, theirs in known if theirs < ours]
    tied = [(problem, peer) for problem, peer, ours, theirs in known if theirs == ours]
    leads = len(IN_PAPER) - len({problem for problem, _ in beaten})
    notes = [f"behind {m} on {p}" for p, m in beaten] + [f"tied with {m} on {p}" for p, m in tied]
    return [
        _never_worse(runs, "Never significantly worse than the paper's baselines", pairs),
        _row(
            "The best median among them on four of the paper's five problems",
            leads >= 4,
            "; ".join([f"on {leads}", *notes]),
            len(known) == len(medians),
        ),
    ]


def _against_stock(runs: Runs) -> list[list[str]]:
    pairs = [(problem, "stock", COSTLY) for problem in MAIN]
    rows = [_never_worse(runs, "Never significantly worse than stock", pairs)]
    if (ratio := regret_ratio(runs, "mambo")) is not None:
        rows.append(_row("At most half of stock's regret", ratio <= 0.5, number(ratio)))
    real = {p: runs.verdict(p, "mambo", "stock", COSTLY) for p in ("san", "half-cheetah")}
    evidence = ", ".join(f"{problem}: {verdict}" for problem, verdict in real.items())
    met = set(real.values()) == {"better"}
    return [*rows, _row("Significantly better than stock on both simulators", met, evidence)]


def _best_rank(runs: Runs) -> list[list[str]]:
    shared = _shared_problems(runs)
    ranks = mean_ranks(runs, shared, COSTLY)
    if "mambo" not in ranks or len(ranks) < 2:
        return []
    ours, rival = ranks.pop("mambo"), min(ranks, key=lambda method: ranks[method])
    evidence = f"{number(ours)} on {', '.join(shared)}; {rival} has {number(ranks[rival])}"
    target = "The best mean rank, on the four or more problems that all ran"
    return [_row(target, ours < ranks[rival], evidence, complete=len(shared) >= 4)]


def tables(runs: Runs) -> dict[str, str]:
    rows = [*_against_baselines(runs), *_against_stock(runs), *_best_rank(runs)]
    return {"targets": table(["Target", "Outcome", "Evidence"], rows), "ranks": _ranks(runs)}
