"""The README's figures."""

from pathlib import Path
from statistics import median

from benchmarks.problems import BUDGET, DISCRETE, SET_ASIDE, SMALL, SUITE
from benchmarks.problems.fronts import PROBLEMS as FRONTS
from benchmarks.report import fronts
from benchmarks.report.markdown import number, table
from benchmarks.rivals import RIVALS, SMALL_RIVALS
from benchmarks.scores import OURS, Comparison, Scores
from benchmarks.table import read_cases

_COLUMNS = ["Ratio", "Wins–ties–losses", "Seeds"]
_NAMED = {"plain-gp": "A plain GP loop", "turbo": "TuRBO", "cma": "CMA-ES"}
_FRONT_RIVALS = {"NSGA-II": "NSGA-II", "Weighted": "Five weighted runs of `minimize`"}
_VARIANTS = {
    "no-local": "Without the local model",
    "no-global": "Without the global search on the aggregate",
    "no-diagonal": "Without the further diagonal points",
    "mambo-32": "With 32 calls in flight",
}


def _on_fronts(scores: fronts.FrontScores, rivals: list[str]) -> Comparison:
    ratios = {p: r for p in FRONTS if (r := scores.ratio(p, rivals)) is not None}
    seeds = {len(scores.runs(p, method)) for p in ratios for method in (OURS, *rivals)}
    return Comparison(ratios, seeds - {0})


def _rivals(suite: Scores, front_scores: fronts.FrontScores) -> str:
    whole, best = f"Suite ({len(SUITE)})", "The best rival on each"
    lines = [(whole, SUITE, name, [rival]) for rival, name in _NAMED.items()]
    lines += [
        (whole, SUITE, best, RIVALS),
        (f"Of those, set aside ({len(SET_ASIDE)})", SET_ASIDE, best, RIVALS),
        (f"Of those, discrete ({len(DISCRETE)})", DISCRETE, best, RIVALS),
        (f"Small ({len(SMALL)})", SMALL, "The best of COBYQA, BOBYQA, BADS, CMA-ES", SMALL_RIVALS),
    ]
    rows = [
        [group, name, *suite.against(problems, rivals).cells(_COLUMNS)]
        for group, problems, name, rivals in lines
    ]
    for rival, name in _FRONT_RIVALS.items():
        found = _on_fronts(front_scores, fronts.RIVALS[rival])
        rows.append([f"Pareto fronts ({len(FRONTS)})", name, *found.cells(_COLUMNS)])
    return table(["Problems", "Rival", *_COLUMNS], rows)


def _variants(suite: Scores) -> str:
    rows = []
    for method, label in _VARIANTS.items():
        budget = max(suite.budgets(SUITE, method), default=BUDGET)
        rows.append([label, budget, *suite.variant(SUITE, method, budget).cells(_COLUMNS)])
    return table(["Against our default", "Calls", *_COLUMNS], rows)


def _seconds(suite: Scores) -> str:
    both = suite.ran(suite.ran(SUITE), "plain-gp")
    ours, theirs = (median(suite.seconds(p, m) for p in both) for m in (OURS, "plain-gp"))
    return (
        f"On the median problem, {BUDGET} calls cost the optimiser {number(round(ours, 0))} "
        f"seconds on one thread, and the plain GP loop {number(round(theirs, 0))}.\n"
    )


def tables(suite: Scores, results: Path) -> dict[str, str]:
    return {
        "headline": _rivals(suite, fronts.FrontScores(read_cases(results / "fronts.jsonl"))),
        "headline-variants": _variants(suite),
        "headline-seconds": _seconds(suite),
    }
