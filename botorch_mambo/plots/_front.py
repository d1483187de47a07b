"""The picture of a Pareto front."""

from itertools import combinations
from typing import Any

import numpy as np

from botorch_mambo.loop import ParetoResult
from botorch_mambo.plots._drawing import as_text, axes_for, cloud
from botorch_mambo.plots._observed import ObservedMeans

_GAP = 0.03  # between panels, as a share of the axes
_INCHES_A_PANEL = 3.0


def plot_front(result: ParetoResult, ax: Any = None) -> Any:
    """The front with its 95% error bars, among the other points' observed means, and the reference.

    Noise puts some of those means beyond the front. Far worse ones are out of view.

    Args:
        result: Of a run with several objectives.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes. With over two objectives, their `child_axes` are a panel for each pair.

    Raises:
        TypeError: If `result` has one objective.

    Example:
        >>> from botorch_mambo import pareto
        >>> result = pareto(
        ...     lambda x: {"cost": x[0], "gain": x[0] ** 0.5}, [(0, 4)], 10,
        ...     {"cost": "minimize", "gain": "maximize"}, seed=0, progress=False,
        ... )
        >>> plot_front(result).figure.savefig("front.png")
    """
    if not isinstance(result, ParetoResult):
        raise TypeError(
            f"`result` is a `{type(result).__name__}`; pass the `ParetoResult` of a run with "
            "several objectives. For one objective, use `plot_progress`."
        )
    names, observed = list(result.objectives), ObservedMeans(result).after(len(result.history))
    side = len(names) - 1
    ax = axes_for(ax, _INCHES_A_PANEL * side + 1 if side > 1 else None, title="Pareto front")
    if side == 1:
        _draw_pair(ax, result, [0, 1], *observed)
        ax.legend(fontsize="small")
        return ax
    ax.set_axis_off()
    size = (1 - _GAP * (side - 1)) / side
    for column, row in combinations(range(len(names)), 2):
        panel = ax.inset_axes((column * (size + _GAP), (side - row) * (size + _GAP), size, size))
        _draw_pair(panel, result, [column, row], *observed)
        panel.tick_params(labelbottom=row == side, labelleft=column == 0, labelsize="small")
        panel.xaxis.label.set_visible(row == side)
        panel.yaxis.label.set_visible(column == 0)
    ax.legend(*panel.get_legend_handles_labels(), loc="upper right", fontsize="small")
    return ax


def _draw_pair(
    ax: Any, result: ParetoResult, pair: list[int], means: np.ndarray, within_limits: np.ndarray
) -> None:
    names = [list(result.objectives)[i] for i in pair]
    means, reference = means[:, pair], np.array([result.reference[name] for name in names])
    front = np.reshape([[p.metrics[name] for name in names] for p in result.front], (-1, 2, 2))
    centres, bars = front[..., 0], 1.96 * np.nan_to_num(front[..., 1], posinf=0)
    is_feasible = np.array([point.feasibility >= 0.5 for point in result.front], dtype=bool)
    dots = cloud(len(means))
    ax.scatter(*means[within_limits].T, color="0.45", label="observed means", **dots)
    if not within_limits.all():
        crosses = dots | {"marker": "x", "linewidths": 0.7}
        ax.scatter(*means[~within_limits].T, color="C1", label="outside the limits", **crosses)
    style = {"fmt": "o", "color": "C3", "markersize": 4, "elinewidth": 0.9}
    kind = "measured front" if result.measured else "estimated front"
    for shown, label, face in ((is_feasible, kind, "C3"), (~is_feasible, "nearest miss", "w")):
        if shown.any():
            (x, y), (xerr, yerr) = centres[shown].T, bars[shown].T
            ax.errorbar(x, y, yerr, xerr, label=f"{label}, 95%", markerfacecolor=face, **style)
    line = {"color": "C0", "linestyle": "--", "linewidth": 0.9}
    if np.isfinite(reference).all():
        ax.axvline(reference[0], label="reference", **line)
        ax.axhline(reference[1], **line)
    must_show = np.concatenate([centres - bars, centres + bars, reference[None]])
    for i, (axis, set_limits) in enumerate([(ax.xaxis, ax.set_xlim), (ax.yaxis, ax.set_ylim)]):
        axis.set_label_text(f"{names[i]} ({result.objectives[names[i]]})")
        if len(front) and (view := _view(must_show[:, i], means[:, i])):
            set_limits(view)
    as_text([ax.xaxis.label, ax.yaxis.label])


def _view(must_show: np.ndarray, others: np.ndarray) -> tuple[float, float] | None:
    """A range with the others that are near, since the worst would squeeze the front to a dot."""
    low, high = must_show.min(), must_show.max()
    near = others[abs(others - (low + high) / 2) <= high - low]
    ends = np.concatenate([must_show, near])
    margin = 0.05 * np.ptp(ends)
    return (ends.min() - margin, ends.max() + margin) if margin else None
