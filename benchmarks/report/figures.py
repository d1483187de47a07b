"""The figures of the docs."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import t

from benchmarks.methods import FULL
from benchmarks.problems import IN_PAPER, SCORED_BY_VALUE
from benchmarks.report import headline
from benchmarks.report.performance import seeds_of
from benchmarks.report.runs import METHODS, PAPER_PEERS, Runs
from benchmarks.scale import FUNCTIONS, MILLION, SIZES
from benchmarks.table import read_cases
from benchmarks.trial import CHECKPOINTS

_PALETTE = ["C3", "C0", "C1", "C2", "C4", "C5"]
COLOURS = dict(zip(METHODS, _PALETTE, strict=True))


def _panels() -> tuple[Any, dict[str, Any]]:
    figure, axes = plt.subplots(1, len(IN_PAPER), figsize=(16, 4), layout="constrained")
    panels = dict(zip(IN_PAPER, axes.flat, strict=True))
    for problem, ax in panels.items():
        by_value = problem in SCORED_BY_VALUE
        ax.set(title=problem, yscale="linear" if by_value else "log")
        ax.set_ylabel("value" if by_value else "regret")
    return figure, panels


def curves(runs: Runs, methods: list[str], end: int) -> Any:
    """Means with 95% bands; of the logarithm where the score is a regret."""
    figure, panels = _panels()
    lines = {}
    for problem, ax in panels.items():
        forward, back = (np.array, np.array) if problem in SCORED_BY_VALUE else (np.log, np.exp)
        bands = []
        ax.margins(y=0.2)
        for method in methods:
            last = min(end, PAPER_PEERS.get(method, end))
            found = runs.reaching(problem, method, last)
            if len(found) < 2:
                continue
            calls = [checkpoint for checkpoint in CHECKPOINTS if checkpoint <= last]
            scores = forward([[run["score"][str(c)] for c in calls] for run in found])
            mean = scores.mean(0)
            half = t.ppf(0.975, len(found) - 1) * scores.std(0, ddof=1) / len(found) ** 0.5
            style = {"color": COLOURS[method], "linewidth": 2.5 if method == "paper" else 1.2}
            (lines[method],) = ax.plot(calls, back(mean), **style)
            if len(found) > 2:
                bands.append((calls, back(mean - half), back(mean + half), style["color"]))
        ax.set_ylim(ax.get_ylim())  # Bands from a few seeds would flatten the lines.
        for calls, low, high, colour in bands:
            ax.fill_between(calls, low, high, fc=colour, alpha=0.1)
        ax.set_xlabel("calls")
    if lines:
        figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=len(lines))
    return figure


def boxes(runs: Runs, calls: int) -> Any:
    figure, panels = _panels()
    figure.suptitle(f"After {calls} calls, or {calls // 4} points of four replications")
    for problem, ax in panels.items():
        found = {m: scores for m in METHODS if len(scores := runs.scores(problem, m, calls))}
        if found:
            drawn = ax.boxplot(
                list(found.values()), patch_artist=True, medianprops={"color": "black"}
            )
            for box, method in zip(drawn["boxes"], found, strict=True):
                box.set(facecolor=COLOURS[method], alpha=0.6)
            ax.set_xticks(range(1, len(found) + 1), list(found), rotation=90)
    return figure


def scale(cases: dict[str, dict]) -> Any:
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for ax, key, label in zip(
        axes, ("seconds", "rmse"), ("seconds to fit", "RMSE / sd(f)"), strict=True
    ):
        for i, function in enumerate(FUNCTIONS):
            found = {n: seeds_of(cases, f"ours-{function}-{n}") for n in (*SIZES, MILLION)}
            sizes = [n for n, runs in found.items() if runs]
            values = [np.median([run[key] for run in found[n]]) for n in sizes]
            ax.plot(sizes, values, "o-", color=f"C{i}", label=function)
            for peer, n, marker in (("stock", 2000, "x"), ("variational", 20_000, "+")):
                if case := cases.get(f"{peer}-{function}"):
                    ax.plot(n, case[key], marker, color=f"C{i}", markersize=10, markeredgewidth=2)
        ax.set(xscale="log", yscale="log", xlabel="rows", ylabel=label)
    axes[0].plot([], [], "kx", label="SingleTaskGP")
    axes[0].plot([], [], "k+", label="SingleTaskVariationalGP")
    axes[0].legend()
    return figure


def draw_all(runs: Runs, results: Path, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figures = {
        "curves-paper": curves(runs, METHODS, FULL),
        "boxes-880": boxes(runs, FULL),
        "headline": headline.picture(results),
        "scale": scale(read_cases(results / "scale.jsonl")),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=90)
        plt.close(figure)
