"""The README's figures."""

from statistics import median

from benchmarks.problems import BUDGET, DISCRETE, SET_ASIDE, SMALL, SUITE
from benchmarks.report.markdown import number, table
from benchmarks.rivals import RIVALS, SMALL_RIVALS
from benchmarks.scores import OURS, Scores

_COLUMNS = ["Ratio", "Wins–ties–losses", "Seeds"]
_NAMED = {"plain-gp": "A plain GP loop", "turbo": "TuRBO", "cma": "CMA-ES"}
_VARIANTS = {
    "no-local": "Without the local model",
    "no-global": "Without the global search on the aggregate",
    "no-diagonal": "Without the further diagonal points",
    "mambo-32": "With 32 calls in flight",
}


def _rivals(suite: Scores) -> str:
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


def tables(suite: Scores) -> dict[str, str]:
    return {
        "headline": _rivals(suite),
        "headline-variants": _variants(suite),
        "headline-seconds": _seconds(suite),
    }
