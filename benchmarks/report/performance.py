"""Tables of time, memory and scale."""

import json
from pathlib import Path
from statistics import median

from benchmarks.report.markdown import number, table
from benchmarks.scale import FUNCTIONS, RUNNERS, SIZES


def load(folder: Path) -> dict[str, dict]:
    return {path.stem: json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))}


def _speed(cases: dict[str, dict]) -> str:
    def against(case: dict, peer: str) -> str:
        return f"{number(case[peer])} ({case[peer] / case['ours']:.1f}x)"

    rows = [
        [name[1:], c["ours"], against(c, "stock"), against(c, "optuna"), c["ours, default refits"]]
        for name, c in cases.items()
    ]
    return table(["d", "Ours, `refit_every=1`", "Stock", "Optuna", "Ours, defaults"], rows)


def _fits(cases: dict[str, dict]) -> str:
    rows = []
    for function in FUNCTIONS:
        names = {f"ours-{function}-{n}": ("ours", n) for n in SIZES}
        names[f"stock-{function}"] = ("SingleTaskGP", 2000)
        names[f"variational-{function}"] = ("SingleTaskVariationalGP", 20_000)
        for name, (model, n) in names.items():
            if c := cases.get(name):
                figures = [c["seconds"], f"{c['rmse']:.3f}", f"{c['coverage']:.3f}", c["peak_gib"]]
                rows.append([function, model, f"{n:,}", *figures])
    return table(
        ["Function", "Model", "n", "Seconds", "RMSE / sd(f)", "Coverage", "Peak GiB"], rows
    )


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
        if runs := [case for name, case in cases.items() if name[:-2] == f"run-{method}"]:
            medians = (float(median(run[key] for run in runs)) for key in ("regret", "seconds"))
            rows.append([label, len(runs), *medians])
    return table(["Method", "Seeds", "Median regret", "Seconds"], rows)


def tables(results: Path) -> dict[str, str]:
    scale = load(results / "scale")
    sizes = {"rows-500": "500", "rows-1000": "1,000", "ours-hartmann6-20000": "2,000 (default)"}
    widths = {f"wide-{d}": f"{d:,}" for d in (100, 1000, 10_000)}
    memory = scale.get("run-ours-0", {}).get("peak_gib", {})
    pools = {"threads": "8 threads", "64-threads": "64 threads", "64-dask": "64 on Dask"}
    parallel = _pick(load(results / "parallel"), pools, "busy", "seconds")
    soak = ("budget", "stored", "lost", "repeated", "bad_reads")
    return {
        "speed": _speed(load(results / "speed")),
        "fits": _fits(scale),
        "max-rows": table(
            ["`max_rows`", "Seconds", "RMSE / sd(f)"], _pick(scale, sizes, "seconds", "rmse")
        ),
        "wide": table(
            ["d", "Seconds", "RMSE / sd(f)", "Both inputs found"],
            _pick(scale, widths, "seconds", "rmse", "found"),
        ),
        "warm-ask": table(
            ["n", "First ask, seconds", "Next ten, mean seconds"],
            _pick(scale, {"warm-ask": "20,000"}, "first", "warm"),
        ),
        "whole-run": _whole_runs(scale),
        "run-memory": table(["Calls", "Peak GiB"], [[f"{int(n):,}", g] for n, g in memory.items()]),
        "machine-rate": table(
            ["n", "Share of the fit"],
            [[f"{int(n):,}", f"{share:.0%}"] for n, share in scale.get("machine-rate", {}).items()],
        ),
        "parallel": table(["Workers", "Share of time busy", "Seconds"], parallel),
        "soak": table(
            ["Budget", "Stored", "Lost", "Stored twice", "Bad reads"],
            [[case[key] for key in soak] for case in load(results / "soak").values()],
        ),
    }
