"""Tables of the search on the test bed."""

from pathlib import Path

from benchmarks.report.markdown import table
from benchmarks.rivals import RIVALS
from benchmarks.testbed.families import FAMILIES, GROUPS
from benchmarks.testbed.regret import Ratio, log_ratios
from benchmarks.testbed.runs import Table, read

OURS, RELEASED = "mambo", "0.3.0"
_VARIANTS = {"no-aggregate": "Without the aggregate", "32-in-flight": "With 32 calls in flight"}
_COLUMNS = ("all", "simulators", "models", "formulas", "discrete")


def _cell(ratio: Ratio | None) -> str | None:
    return None if ratio is None else f"{ratio}, {ratio.count}"


def _by_group(runs: Table, pairs: dict[str, tuple[str, str]], groups: dict[str, list[str]]) -> str:
    """A row for each pair of methods that has run, and a column for each group."""
    logs = {name: log_ratios(runs, *pair) for name, pair in pairs.items()}
    rows = [
        [name, *(_cell(Ratio.of(each, families)) for families in groups.values())]
        for name, each in logs.items()
        if each
    ]
    return table(["", *groups], rows)


def _against_release(runs: Table) -> str:
    logs, rows = log_ratios(runs, OURS, RELEASED), []
    for name, families in ({each: [each] for each in FAMILIES} | {"all": GROUPS["all"]}).items():
        if ratio := Ratio.of(logs, families):
            chosen = [runs[key] for key in logs if key[0] in families]
            ours, theirs = (sum(each[m].seconds for each in chosen) for m in (OURS, RELEASED))
            rows.append([name, ratio.count, ratio, f"{ours / theirs:.2f}"])
    return table(["Family", "Problems", "Regret over 0.3.0's", "Time over 0.3.0's"], rows)


def tables(results: Path) -> dict[str, str]:
    runs = read(results / "testbed.csv")
    groups = {name: GROUPS[name] for name in _COLUMNS}
    rivals = {f"`{rival}`": (OURS, rival) for rival in (*RIVALS, "random")}
    variants = {name: (label, OURS) for label, name in _VARIANTS.items()}
    return {
        "release": _against_release(runs),
        "rivals": _by_group(runs, rivals, groups),
        "variants": _by_group(runs, variants, groups),
    }
