"""Tables of the model in a BoTorch script."""

from pathlib import Path

import numpy as np

from benchmarks import columns, held_out, noise, swap
from benchmarks.report.markdown import number, table
from benchmarks.table import read_cases
from benchmarks.testbed.runs import read

_SOURCES = {
    "fours": "100 points with four rows each",
    "pairs": "200 points with two rows each",
    "known": "200 rows with `train_Yvar`",
}


def _swap(results: Path) -> str:
    ratio, ours, stock = swap.summary(read(results / swap.STORED.name))
    header = ["Problems", "Regret over the stock script's (95%)", "Seconds a run", "Stock script"]
    return table(header, [[ratio.count, ratio, ours, stock]] if ratio else [])


def _columns(cases: dict[str, dict]) -> str:
    rows = []
    for size, (d, n) in columns.SIZES.items():
        for name, kind in columns.KINDS.items():
            runs = [run for key, run in cases.items() if key.split("-")[::2] == [name, size]]
            if not runs:
                continue
            ratios = np.array([run["rmse"] / run["stock_rmse"] for run in runs])
            error = f"{np.exp(np.log(ratios).mean()):.2f}"
            if len(runs) > 1:
                error += f" ({ratios.min():.2f} to {ratios.max():.2f})"
            ours, stock = (np.mean([r[key] for r in runs]) for key in ("seconds", "stock_seconds"))
            stopped = "" if all(run["stock_converged"] for run in runs) else ", stopped"
            peer, seconds = f"`{kind.stock.__name__}`", number(stock) + stopped
            rows.append([peer, d, f"{n:,}", len(runs), error, ours, seconds])
    header = ["Peer", "Inputs", "Rows", "Cases", "Our error over its", "Our seconds", "Its seconds"]
    return table(header, rows)


def _noise(cases: dict[str, dict]) -> str:
    rows = []
    for source in noise.SOURCES:
        runs = [run for key, run in cases.items() if key.split("-")[1] == source]
        if runs:
            found = np.array([[run["quietest"], run["noisiest"]] for run in runs])
            cells = [f"{c.mean():.3f} ({c.min():.3f} to {c.max():.3f})" for c in found.T]
            rows.append([_SOURCES[source], len(runs), *cells])
    return table(["The noise is learned from", "Cases", "Quietest fifth", "Noisiest fifth"], rows)


def _held_out(cases: dict[str, dict]) -> str:
    """One wild test row can make a difference huge, so each is capped."""

    def row(label: str, alone: list[float]) -> list[object]:
        gains = np.clip([run["sum"] for run in cases.values()] - np.array(alone), -3, 3)
        mean, error = gains.mean(), 2 * gains.std(ddof=1) / len(gains) ** 0.5
        interval = f"{mean:+.2f} ({mean - error:+.2f} to {mean + error:+.2f})"
        return [label, interval, f"{(gains > 0).sum()} of {len(gains)}"]

    rows = []
    if len(cases) > 1:
        rows = [row(f"`{k}`", [run[k] for run in cases.values()]) for k in held_out.KINDS]
        best = [max(run[k] for k in held_out.KINDS) for run in cases.values()]
        rows.append(row("The best for each problem, in hindsight", best))
    return table(["Alone", "The sum's gain in log density (95%)", "The sum is better on"], rows)


def tables(results: Path) -> dict[str, str]:
    return {
        "class-swap": _swap(results),
        "columns": _columns(read_cases(results / "columns.jsonl")),
        "varying-noise": _noise(read_cases(results / "noise.jsonl")),
        "held-out": _held_out(read_cases(results / "held_out.jsonl")),
    }
