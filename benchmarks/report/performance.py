"""Tables of time, memory and scale."""

from pathlib import Path
from statistics import median

from benchmarks.report.markdown import number, table
from benchmarks.report.model import tables as model_tables
from benchmarks.scale import EXTRAPOLATED, FUNCTIONS, MILLION, PUBLISHED, RUNNERS, SIZES
from benchmarks.table import read_cases
from benchmarks.threads import WORK


def seeds_of(cases: dict[str, dict], stem: str) -> list[dict]:
    return [case for name, case in cases.items() if name.rpartition("-")[0] == stem]


def _speed(cases: dict[str, dict]) -> str:
    rows = []
    if step := cases.get("d100"):
        labels = {"ours": "A step, `refit_every=1`", "ours, default refits": "A step, defaults"}
        rows += [[label, step[key], step["stock"], step["optuna"]] for key, label in labels.items()]
    calls = {
        "thompson": "`MaxPosteriorSampling`, 5,000 candidates",
        "outputs-10x1": "20 outputs, 10 restarts, q = 1",
        "outputs-10x4": "20 outputs, 10 restarts, q = 4",
        "outputs-256x1": "20 outputs, 256 points, q = 1",
    }
    rows += [[*row, 0] for row in _pick(cases, calls, "ours", "stock")]
    for row in rows:
        row[2:] = [f"{number(peer)} ({peer / row[1]:.1f}x)" if peer else None for peer in row[2:]]
    return table(["Seconds for", "Ours", "Stock", "Optuna"], rows)


def _operations(cases: dict[str, dict]) -> str:
    found = cases | cases.get("operations-fit", {})
    labels = {
        "cold": "A cold fit, 100 rows",
        "warm": "A warm fit, 5 more rows",
        "operations-step": "A step, `refit_every=1`",
    }
    return table(
        ["Work", "Operations", "Waits"], _pick(found, labels, "operations", "synchronisations")
    )


def _real(cases: dict[str, dict]) -> str:
    rows = [
        [name, *(f"{each:.3f}" for each in (published, c["rmse"], c["coverage"])), c["seconds"]]
        for name, published in PUBLISHED.items()
        if (c := cases.get(f"real-{name}"))
    ]
    return table(["Set", "Published RMSE", "Ours", "Coverage", "Seconds"], rows)


def _span(runs: list[dict], key: str) -> str:
    ends = {f"{end(run[key] for run in runs):.3f}" for end in (min, max)}
    return " to ".join(sorted(ends))


def _extrapolation(cases: dict[str, dict]) -> str:
    rows = [
        [f, len(runs), _span(runs, "among"), _span(runs, "beyond")]
        for f in EXTRAPOLATED
        if (runs := seeds_of(cases, f"far-{f}"))
    ]
    return table(["Function", "Seeds", "Among the rows", "Beyond them"], rows)


def _added(cases: dict[str, dict]) -> str:
    rows = [
        [f, *(c[fit][key] for key in ("seconds", "regret") for fit in ("rough", "full"))]
        for f in FUNCTIONS
        if (c := cases.get(f"added-{f}"))
    ]
    return table(["Function", "Seconds, rough", "Full", "Regret, rough", "Full"], rows)


def _threads(cases: dict[str, dict]) -> str:
    rows = [
        [name, c["idle-1"], c["idle-2"] / c["idle-1"], c["busy-2"] / c["busy-1"]]
        for name in WORK
        if (c := cases.get(name))
    ]
    return table(["Work", "Seconds on one thread", "Two allowed, idle", "Two allowed, busy"], rows)


def _fits(cases: dict[str, dict]) -> str:
    rows = []
    for f in FUNCTIONS:
        found = [("ours", n, seeds_of(cases, f"ours-{f}-{n}")) for n in (*SIZES, MILLION)]
        peers = [
            ("SingleTaskGP", 2000, "stock"),
            ("SingleTaskVariationalGP", 20_000, "variational"),
        ]
        found += [(m, n, [cases[f"{k}-{f}"]]) for m, n, k in peers if f"{k}-{f}" in cases]
        for model, n, runs in found:
            if runs:
                seconds, peak = median(r["seconds"] for r in runs), max(r["peak_gib"] for r in runs)
                spans = _span(runs, "rmse"), _span(runs, "coverage")
                rows.append([f, model, f"{n:,}", len(runs), seconds, *spans, peak])
    header = ["Function", "Model", "n", "Seeds", "Seconds", "RMSE / sd(f)", "Coverage", "Peak GiB"]
    return table(header, rows)


def _pick(cases: dict[str, dict], labels: dict[str, str], *keys: str) -> list[list]:
    return [
        [label, *(cases[name][key] for key in keys)]
        for name, label in labels.items()
        if name in cases
    ]


def _whole_runs(cases: dict[str, dict]) -> str:
    labels = ("ours, q = 100", "CMA-ES, default population", "CMA-ES, population 100", "random")
    rows = []
    for method, label in zip(RUNNERS, labels, strict=True):
        if runs := seeds_of(cases, f"run-{method}"):
            medians = (float(median(run[key] for run in runs)) for key in ("regret", "seconds"))
            rows.append([label, len(runs), *medians])
    return table(["Method", "Seeds", "Median regret", "Seconds"], rows)


def tables(results: Path) -> dict[str, str]:
    def load(experiment: str) -> dict[str, dict]:
        return read_cases(results / f"{experiment}.jsonl")

    scale, speed = load("scale"), load("speed")
    sizes = {"rows-500": "500", "rows-1000": "1,000", "ours-hartmann6-20000-0": "2,000 (default)"}
    widths = {f"wide-{d}": f"{d:,}" for d in (100, 1000, 10_000)}
    memory = scale.get("run-ours-0", {}).get("peak_gib", {})
    pools = {"threads": "8 threads", "64-threads": "64 threads", "64-dask": "64 on Dask"}
    parallel = _pick(load("parallel"), pools, "busy", "seconds")
    soak = ("budget", "stored", "lost", "repeated", "bad_reads")
    return model_tables(results) | {
        "speed": _speed(speed),
        "operations": _operations(speed),
        "first-ask": table(
            ["Rows added", "First step", "Later steps"],
            _pick(speed, {"first-ask": "20,000"}, "first", "later"),
        ),
        "added": _added(scale),
        "real": _real(scale),
        "extrapolation": _extrapolation(scale),
        "threads": _threads(load("threads")),
        "fits": _fits(scale),
        "max-rows": table(
            ["`max_rows`", "Seconds", "RMSE / sd(f)"], _pick(scale, sizes, "seconds", "rmse")
        ),
        "wide": table(
            ["d", "Seconds", "RMSE / sd(f)", "Both inputs found"],
            _pick(scale, widths, "seconds", "rmse", "found"),
        ),
        "whole-run": _whole_runs(scale),
        "run-memory": table(["Calls", "Peak GiB"], [[f"{int(n):,}", g] for n, g in memory.items()]),
        "parallel": table(["Workers", "Share of time busy", "Seconds"], parallel),
        "soak": table(
            ["Budget", "Stored", "Lost", "Stored twice", "Bad reads"],
            [[case[key] for key in soak] for case in load("soak").values()],
        ),
    }
