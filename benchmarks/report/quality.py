"""Tables of how good the answers are."""

from collections.abc import Sequence

import numpy as np

from benchmarks.methods import COSTLY, FULL, IN_AX, ONE_REPLICATION, SLOW
from benchmarks.methods import METHODS as DEFAULTS
from benchmarks.problems import IN_PAPER, MAIN
from benchmarks.problems.viola_jones import default_test_error
from benchmarks.report.markdown import number, table
from benchmarks.report.runs import METHODS, PAPER_PEERS, TODAYS_PEERS, Runs

HEADLINE = ["mambo", "stock", "map-saas", "optuna", "cma", "random"]
ABLATIONS = ["mambo", "one-submodel", "random-embeddings", "equal-allocation", "no-allocation"]


def medians(
    runs: Runs, problems: Sequence[str], methods: Sequence[str], calls: int, key: str = "score"
) -> str:
    """Median and seed count, with the best of each row in bold. Methods not run are left out."""
    methods = [m for m in methods if any(runs.best_setting(p, m, calls) for p in problems)]
    rows = []
    for problem in problems:
        found = {m: s for m in methods if len(s := runs.scores(problem, m, calls, key))}
        cells = {}
        for method, scores in found.items():
            is_best = np.median(scores) == min(map(np.median, found.values()))
            bold = "**" * bool(is_best and len(found) > 1)
            cells[method] = f"{bold}{number(np.median(scores))}{bold} ({len(scores)})"
        if found:
            rows.append([problem, *map(cells.get, methods)])
    return table(["Problem", *methods], rows)


def t_tests(runs: Runs) -> str:
    columns = {
        peer: [runs.verdict(problem, "mambo", peer, COSTLY) for problem in MAIN]
        for peer in METHODS[1:]
    }
    columns = {peer: column for peer, column in columns.items() if any(column)}
    return table(["mambo against", *columns], zip(MAIN, *columns.values(), strict=True))


def replications(runs: Runs) -> str:
    """Each peer with one replication against four, on the seeds that ran with both."""
    rows = []
    for method in TODAYS_PEERS:
        for calls in (ONE_REPLICATION, COSTLY):
            gains, seeds = [], []
            for problem in MAIN:
                four, one = (
                    {run["seed"]: run["score"][str(calls)] for run in setting}
                    for setting in runs.settings(problem, method, calls)
                )
                if both := four.keys() & one.keys():
                    medians = np.median([[four[seed], one[seed]] for seed in both], axis=0)
                    gains.append(medians[0] - medians[1])
                    seeds.append(len(both))
            if gains:
                signs = np.sign(gains).tolist()
                rows.append(
                    [method, calls, len(gains), min(seeds), signs.count(1), signs.count(-1)]
                )
    header = ["Method", "Calls", "Problems", "Least seeds", "One is better", "Four are better"]
    return table(header, rows)


def test_errors(runs: Runs) -> str:
    rows = []
    for method in METHODS:
        if len(errors := runs.scores("viola-jones", method, COSTLY, "test_score")):
            seeds = [run["seed"] for run in runs.best_setting("viola-jones", method, COSTLY)]
            rows.append([method, len(errors), errors.mean(), default_test_error(seeds)])
    return table(
        ["Method", "Seeds", "Mean test error, %", "OpenCV's thresholds, same splits"], rows
    )


def seconds(runs: Runs) -> str:
    rows = []
    for method in METHODS:
        found = [run for problem in MAIN for run in runs.by_pair.get((problem, method), [])]
        found = [run for run in found if run["budget"] == DEFAULTS[method].budget]
        if found and method != "centre":
            columns = [
                [run["calls"], run["seconds"], run["seconds"] / run["points"]] for run in found
            ]
            rows.append([method, len(found), *np.median(columns, axis=0).tolist()])
    return table(["Method", "Runs", "Calls", "Seconds a run", "Seconds a new point"], rows)


def swap(runs: Runs, theirs: str, ours: str, calls: int) -> str:
    rows = []
    for problem in ("branin", "hartmann6"):
        for method in (theirs, ours):
            if found := runs.reaching(problem, method, calls):
                regrets = [run["score"][str(calls)] for run in found]
                time = float(np.mean([run["seconds"] for run in found]))
                spread = f"{number(min(regrets))} to {number(max(regrets))}"
                rows.append([problem, method, len(found), float(np.median(regrets)), spread, time])
    return table(["Problem", "Method", "Seeds", "Median regret", "Range", "Seconds a run"], rows)


def convergence(runs: Runs) -> str:
    rows = []
    for method in ("paper", "mambo"):
        found = runs.by_pair.get(("branin-2d", method), [])
        for budget in sorted({run["budget"] for run in found}):
            own = [run for run in found if run["budget"] == budget]
            regret = float(np.median([run["score"][str(budget)] for run in own]))
            errors = np.array([run["reported_error"] for run in own])
            rows.append(
                [method, budget, len(own), regret, errors.mean(), np.sqrt((errors**2).mean())]
            )
    header = ["Preset", "Calls", "Seeds", "Median regret", "Bias of `mean`", "RMS error of `mean`"]
    return table(header, rows)


def tables(runs: Runs) -> dict[str, str]:
    return {
        "headline": medians(runs, MAIN, HEADLINE, COSTLY),
        "at-120": medians(runs, MAIN, HEADLINE, ONE_REPLICATION),
        "at-480": medians(runs, MAIN, ["mambo", *TODAYS_PEERS], COSTLY),
        "at-880": medians(runs, IN_PAPER, ["mambo", "paper", *PAPER_PEERS], FULL),
        "at-200": medians(runs, ["branin"], ["mambo", "paper", *PAPER_PEERS], SLOW),
        "t-tests": t_tests(runs),
        "replications": replications(runs),
        "seconds": seconds(runs),
        "test-error": test_errors(runs),
        "swap": swap(runs, "stock", "swap", COSTLY),
        "ax": swap(runs, "ax-default", "ax-mambo", IN_AX),
        "ablation": medians(runs, ["hartmann6-quiet", "hartmann6-loud"], ABLATIONS, COSTLY),
        "convergence": convergence(runs),
    }
