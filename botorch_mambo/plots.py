"""Pictures of a run and its model. Each function draws on `ax`, or on new axes, and returns it."""

from typing import Any

import numpy as np
import torch

from botorch_mambo._arguments import check_count
from botorch_mambo._extras import require
from botorch_mambo.loop import Result
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._view import ModelView

_pyplot = require("matplotlib.pyplot", "plot")

__all__ = [
    "plot_cross_validation",
    "plot_importance",
    "plot_progress",
    "plot_replications",
    "plot_slice",
    "plot_submodels",
]

_MAX_SUBMODELS = 12


def _axes(ax: Any, **labels: str) -> Any:
    ax = _pyplot.subplots(layout="constrained")[1] if ax is None else ax
    ax.set(**labels)
    return ax


def _array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().reshape(-1)


def _model_of(source: Any) -> AggregatedEmbeddedGP:
    return source.model if isinstance(source, Result) else source


def _cloud(count: int) -> dict[str, Any]:
    """Dots that get smaller and fainter as they crowd."""
    size = float(np.clip(3000 / count, 2, 14))
    return {"s": size, "alpha": 0.25 + size / 30, "linewidths": 0, "rasterized": True}


def plot_progress(result: Result, ax: Any = None) -> Any:
    """The estimated best value against calls, with its 95% band, over the values observed."""
    ax = _axes(ax, title="Best value", xlabel="calls", ylabel="objective")
    calls = np.arange(1, len(result.history) + 1)
    value, best, sem = np.array([(e.value, e.best, e.best_sem) for e in result.history]).T
    ax.scatter(calls, value, color="0.55", label="observed", **_cloud(len(calls)))
    if np.isfinite(best).any():
        ax.fill_between(calls, best - 1.96 * sem, best + 1.96 * sem, step="post", alpha=0.3)
        ax.step(calls, best, where="post", label="estimated best")
    ax.errorbar(calls[-1], result.mean, 1.96 * result.sem, fmt="o", color="C3", label="result")
    # The worst values would squeeze the part that matters into a line.
    kept = (0, 90) if result.direction == "minimize" else (10, 100)
    ends = np.concatenate([np.nanpercentile(value, kept), best[np.isfinite(best)], [result.mean]])
    if margin := 0.08 * np.ptp(ends):
        ax.set_ylim(ends.min() - margin, ends.max() + margin)
    ax.legend(loc="upper right" if result.direction == "minimize" else "lower right")
    return ax


def plot_importance(source: Result | AggregatedEmbeddedGP, ax: Any = None, *, top: int = 12) -> Any:
    """The `top` inputs' shares of the variation; the lines show how far the submodels differ."""
    check_count("top", top, 1)
    ax = _axes(ax, title="Input importance", xlabel="share of the variation")
    importance, disagreement = map(_array, _model_of(source).feature_importance())
    order = np.argsort(-importance)
    shown, rest = np.split(order, [min(top, max(1, (importance > 1e-3).sum()))])
    lines = np.minimum(disagreement, importance)[shown], disagreement[shown]
    ax.barh([f"x{i}" for i in shown], importance[shown], xerr=lines)
    if len(rest):
        ax.barh(f"other {len(rest):,}", importance[rest].sum(), color="0.6")
    ax.yaxis.set_inverted(True)
    return ax


def plot_submodels(source: Result | AggregatedEmbeddedGP, ax: Any = None) -> Any:
    """The heaviest submodels' weights, with their rows and embedded dimensions."""
    submodels = ModelView(_model_of(source)).submodels()
    weights = np.array([submodel.weight for submodel in submodels])
    shown = np.argsort(-weights, kind="stable")[:_MAX_SUBMODELS].tolist()
    title = (
        "Submodels" if len(shown) == len(weights) else f"{len(shown)} of {len(weights)} submodels"
    )
    ax = _axes(ax, title=title, xlabel="weight")
    labels = [
        f"{i}: {submodels[i].embedding}\n{submodels[i].rows:,} rows, {submodels[i].dim:,} dims"
        for i in shown
    ]
    ax.bar_label(ax.barh(labels, weights[shown]), fmt="%.2f", padding=2)
    ax.tick_params(axis="y", labelsize="small" if len(shown) < 8 else "x-small")
    ax.set_xlim(0, 1.15 * weights.max())
    ax.yaxis.set_inverted(True)
    return ax


def plot_cross_validation(source: Result | AggregatedEmbeddedGP, ax: Any = None) -> Any:
    """Leave-one-out predictions of up to 300 rows, with 95% intervals.

    The hyperparameters are not refitted, so with few rows the picture is a little kind.
    """
    model = _model_of(source)
    observed, predicted, sd = ModelView(model).leave_one_out(300)
    table = torch.stack([observed, predicted, predicted - 1.96 * sd, predicted + 1.96 * sd])
    if hasattr(model, "outcome_transform"):
        table = model.outcome_transform.untransform(table.unsqueeze(-1))[0]
    truth, centre, low, high = map(_array, table)
    inside = (low <= truth) & (truth <= high)
    title = f"Cross-validation: {inside.mean():.0%} inside the 95% interval"
    ax = _axes(ax, title=title, xlabel="observed", ylabel="predicted")
    colours = np.where(inside, "C0", "C3").tolist()
    ax.vlines(truth, low, high, colors=colours, alpha=0.25, linewidth=1)
    ax.scatter(truth, centre, c=colours, s=9)
    ax.axline((truth.mean(), truth.mean()), slope=1, color="0.3", linewidth=0.8)
    return ax


def plot_replications(result: Result, ax: Any = None) -> Any:
    """The calls at each point, against the rank of its sample mean."""
    ax = _axes(ax, title="Replications", xlabel="rank of the sample mean", ylabel="calls")
    valid = [e for e in result.history if np.isfinite(e.value)]
    _, first, point = np.unique([e.point for e in valid], return_index=True, return_inverse=True)
    counts = np.bincount(point)
    means = np.bincount(point, [e.value for e in valid]) / counts
    ranks = 1 + (means if result.direction == "minimize" else -means).argsort().argsort()
    ax.scatter(ranks, counts, s=14, linewidths=0, rasterized=True, label="points")
    chosen = np.array([valid[i].x.tolist() == result.x.tolist() for i in first])
    ax.scatter(ranks[chosen], counts[chosen], color="C3", marker="*", s=120, label="result")
    ax.set(xscale="log", ylim=(0, 1.25 * counts.max()))
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.legend(loc="upper left")
    return ax


def plot_slice(result: Result, ax: Any = None, *, index: int | None = None) -> Any:
    """The weighted submodels and the aggregate along input `index`, through the best point.

    By default the input is the most important one.
    """
    model = result.model
    (X,) = model.train_inputs
    if index is None:
        index = int(model.feature_importance().importance.argmax())
    if index not in range(X.shape[1]):
        raise ValueError(f"`index` is {index!r}; pass an input position, 0 to {X.shape[1] - 1}.")
    ax = _axes(ax, title="Slice through the best point", xlabel=f"x{index}", ylabel="objective")
    low, high = float(X[:, index].min()), float(X[:, index].max())
    grid = np.linspace(low, high, 150)
    if index in getattr(getattr(model, "input_transform", None), "indices", ()):
        grid = np.geomspace(low, high, 150)
        ax.set_xscale("log")
    line = X.new_tensor(result.x.tolist()).repeat(len(grid), 1)
    line[:, index] = X.new_tensor(grid)
    view, weights = ModelView(model), _array(model.weights)
    submodels = view.submodels()
    for i in np.argsort(-weights)[: min(np.count_nonzero(weights), 6)].tolist():
        own = view.submodel_mean(i, line)
        label = f"{i}: {submodels[i].embedding}, weight {weights[i]:.2f}"
        ax.plot(grid, _array(own), linewidth=1.2, linestyle="--", label=label, zorder=3)
    posterior = model.posterior(line)
    mean, half = _array(posterior.mean), 1.96 * _array(posterior.variance) ** 0.5
    ax.fill_between(grid, mean - half, mean + half, color="0.85")
    ax.plot(grid, mean, color="black", linewidth=2, label="aggregate, 95%")
    ax.plot(float(result.x[index]), result.mean, "*", color="C3", markersize=12, zorder=4)
    ax.legend(fontsize="small")
    return ax
