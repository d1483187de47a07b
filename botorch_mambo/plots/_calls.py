"""Pictures of a run's calls."""

from typing import Any

import numpy as np

from botorch_mambo.acquisition._pareto.hypervolume import hypervolume
from botorch_mambo.loop import ParetoResult, Result
from botorch_mambo.loop._results.evidence import are_same_point
from botorch_mambo.loop._results.history import is_stale
from botorch_mambo.loop._results.result import baseline_of, mean_at_baseline
from botorch_mambo.plots._drawing import BASELINE, axes_for, cloud
from botorch_mambo.plots._observed import ObservedMeans

_MAX_VOLUMES = 100
_FURTHEST_BASELINE = 3  # The view grows to at most this many times its height to show `x0`.


def plot_progress(result: Result | ParetoResult, ax: Any = None) -> Any:
    """The estimated best value against calls, with its 95% band, over the values observed.

    The result's dot is filled if it was measured, and hollow if it is an estimate. A dashed line
    marks the mean at `x0`.

    For several objectives, the hypervolume of the points' observed means. Noise flatters that, so
    it may end above the result's own, whose means are measured afresh.

    Args:
        result: Of a run.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> from botorch_mambo import minimize
        >>> result = minimize(sum, [(0, 1)] * 2, 12, seed=0, progress=False)
        >>> plot_progress(result).figure.savefig("progress.png")
    """
    return draw_progress(result, ax, np.arange(1, len(result.history) + 1), "calls")


def draw_progress(result: Result | ParetoResult, ax: Any, places: np.ndarray, label: str) -> Any:
    """`places` has each call's position along the horizontal axis, which `label` names."""
    if isinstance(result, ParetoResult):
        return _draw_hypervolume(result, axes_for(ax, xlabel=label), places)
    ax = axes_for(ax, title="Best value", xlabel=label, ylabel="objective")
    value, best, sem = np.array([(e.value, e.best, e.best_sem) for e in result.history]).T
    ax.scatter(places, value, color="0.55", label="observed", **cloud(len(places)))
    if np.isfinite(best).any():
        ax.fill_between(places, best - 1.96 * sem, best + 1.96 * sem, step="post", alpha=0.3)
        ax.step(places, best, where="post", label="estimated best")
    ax.errorbar(places[-1], result.mean, 1.96 * result.sem, fmt="o", **_answer_style(result))
    bar = result.mean + 1.96 * np.nan_to_num(result.sem, posinf=0) * np.array([-1, 1])
    # The worst values would squeeze the part that matters into a line.
    kept = (0, 90) if result.direction == "minimize" else (10, 100)
    ends = np.concatenate([np.nanpercentile(value, kept), best[np.isfinite(best)], bar])
    if (start := mean_at_baseline(result)) is not None:
        ax.axhline(start.mean, color=BASELINE, linestyle="--", label=f"x0: {start.mean:.4g}")
        if abs(start.mean - result.mean) <= _FURTHEST_BASELINE * np.ptp(ends):
            ends = np.append(ends, start.mean)
    if margin := 0.08 * np.ptp(ends):
        ax.set_ylim(ends.min() - margin, ends.max() + margin)
    ax.legend(loc="upper right" if result.direction == "minimize" else "lower right")
    return ax


def _answer_style(result: Result | ParetoResult) -> dict[str, str]:
    """A measured answer is a filled dot, and an estimated one a hollow dot."""
    if result.measured:
        return {"color": "C3", "label": "result, measured"}
    return {"color": "C3", "markerfacecolor": "white", "label": "result, estimated"}


def _draw_hypervolume(result: ParetoResult, ax: Any, places: np.ndarray) -> Any:
    ax.set(title="Hypervolume", ylabel="hypervolume of observed means")
    observed, total = ObservedMeans(result), len(result.history)
    reference = observed.signs * list(result.reference.values())
    calls, volumes = np.linspace(1, total, min(total, _MAX_VOLUMES)).round().astype(int), []
    for count in calls:
        means, within_limits = observed.after(count)
        volumes.append(hypervolume(observed.signs * means[within_limits], reference))
    ax.step(places[calls - 1], volumes, where="post", label="observed means, with their noise")
    ax.plot(places[-1], result.hypervolume, "o", **_answer_style(result))
    ax.set_ylim(bottom=0)
    ax.legend(loc="lower right")
    return ax


def plot_replications(result: Result | ParetoResult, ax: Any = None) -> Any:
    """The calls at each point, against the rank of its sample mean.

    For several objectives, the rank is 1 plus the number of points that beat it in all of them.

    Args:
        result: Of a run.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    valid = [e for e in result.history if np.isfinite(e.value) and not is_stale(e)]
    _, first, point = np.unique([e.point for e in valid], return_index=True, return_inverse=True)
    counts = np.bincount(point)
    if isinstance(result, ParetoResult):
        observed, answers = ObservedMeans(result), [each.x for each in result.front]
        losses = observed.signs * observed.after(len(result.history))[0]
        ranks = 1 + np.array([(losses < row).all(1).sum() for row in losses])
        label = "1 + the points whose sample means are all better"
    else:
        means, answers = np.bincount(point, [e.value for e in valid]) / counts, [result.x]
        ranks = 1 + (means if result.direction == "minimize" else -means).argsort().argsort()
        label = "rank of the sample mean"
    ax = axes_for(ax, title="Replications", xlabel=label, ylabel="calls")
    ax.scatter(ranks, counts, s=14, linewidths=0, rasterized=True, label="points")
    chosen = np.array([any(are_same_point(valid[i].x, x) for x in answers) for i in first], bool)
    ax.scatter(ranks[chosen], counts[chosen], color="C3", marker="*", s=120, label="result")
    if isinstance(result, Result) and (x0 := baseline_of(result)) is not None:
        is_start = np.array([are_same_point(valid[i].x, x0) for i in first], bool)
        ax.scatter(ranks[is_start], counts[is_start], color=BASELINE, marker="s", label="x0")
    ax.set(xlim=(0.8, 1.25 * ranks.max(initial=2)))
    ax.set(xscale="log", ylim=(0, 1.25 * counts.max(initial=1)))
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.legend(loc="upper left")
    return ax
