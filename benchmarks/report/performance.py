"""Tables of time, memory and scale."""

from pathlib import Path
from statistics import median

from benchmarks.release import MEASURES, PUBLISHED
from benchmarks.report.markdown import number, table
from benchmarks.scale import FUNCTIONS, MILLION, RUNNERS, SIZES
from benchmarks.table import read_cases
from benchmarks.threads import WORK


def seeds_of(cases: dict[str, dict], stem: str) -> list[dict]:
    return [case for name, case in cases.items() if name.rpartition("-")[0] == stem]


def _speed(cases: dict[str, dict]) -> str:
    rows = []
    if step := cases.get("d100"):
        labels = {"ours": "A step, `refit_every=1`", "ours, default refits": "A step, defaults"}
        rows += [[label, step[key], step["stock"], step["optuna"]] for key, label in labels.items()]
    if drawn := cases.get("thompson"):
        rows.append(["`MaxPosteriorSampling`, 5,000 candidates", drawn["ours"], drawn["stock"], 0])
    for row in rows:
        row[2:] = [f"{number(peer)} ({peer / row[1]:.1f}x)" if peer else None for peer in row[2:]]
    return table(["Seconds for", "Ours", "Stock", "Optuna"], rows)


def _against_first(cases: dict[str, dict], name: str) -> tuple[dict, dict]:
    first, now = (cases.get(f"{name}/{tree}", {}) for tree in ("first", "now"))
    return (first, now) if first and now else ({}, {})


def _release(cases: dict[str, dict]) -> str:
    rows = []
    for name in MEASURES:
        first, now = _against_first(cases, name)
        if not name.startswith("real-"):
            rows += [[name, key, first[key], now[key], now[key] / first[key]] for key in first]
    return table(["Case", "Measure", "0.1.0", "Now", "Ratio"], rows)


def _real(cases: dict[str, dict]) -> str:
    rows = []
    for name, published in PUBLISHED.items():
        first, now = _against_first(cases, f"real-{name}")
        if now:
            figures = [published, first["rmse"], now["rmse"], now["coverage"]]
            ratio = now["seconds"] / first["seconds"]
            rows.append([name, *(f"{each:.3f}" for each in figures), now["seconds"], ratio])
    header = ["Set", "Published RMSE", "0.1.0", "Ours", "Coverage", "Seconds", "Over 0.1.0's"]
    return table(header, rows)


def _threads(cases: dict[str, dict]) -> str:
    rows = [
        [name, c["idle-1"], c["idle-2"] / c["idle-1"], c["busy-2"] / c["busy-1"]]
        for name in WORK
        if (c := cases.get(name))
    ]
    return table(["Work", "Seconds on one thread", "Two allowed, idle", "Two allowed, busy"], rows)


def _fits(cases: dict[str, dict]) -> str:
    def span(runs: list[dict], key: str) -> str:
        ends = {f"{end(run[key] for run in runs):.3f}" for end in (min, max)}
        return " to ".join(sorted(ends))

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
                spans = span(runs, "rmse"), span(runs, "coverage")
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

    scale = load("scale")
    sizes = {"rows-500": "500", "rows-1000": "1,000", "ours-hartmann6-20000-0": "2,000 (default)"}
    widths = {f"wide-{d}": f"{d:,}" for d in (100, 1000, 10_000)}
    memory = scale.get("run-ours-0", {}).get("peak_gib", {})
    pools = {"threads": "8 threads", "64-threads": "64 threads", "64-dask": "64 on Dask"}
    parallel = _pick(load("parallel"), pools, "busy", "seconds")
    soak = ("budget", "stored", "lost", "repeated", "bad_reads")
    return {
        "speed": _speed(load("speed")),
        "release": _release(load("release")),
        "real": _real(load("release")),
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
