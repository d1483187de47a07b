"""Pictures of the aggregate."""

from typing import Any, cast

import numpy as np
import torch

from botorch_mambo._arguments import check_count
from botorch_mambo.loop import ParetoResult, Result
from botorch_mambo.loop._results.result import baseline_of, options_of
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._view import ModelView
from botorch_mambo.plots._drawing import BASELINE, as_text, axes_for

_MAX_SUBMODELS = 12


def _array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().reshape(-1)


def _model_of(source: Any) -> AggregatedEmbeddedGP:
    if isinstance(source, ParetoResult):
        raise TypeError(
            "This plot shows the model of one objective, and a `ParetoResult` has none. Use "
            "`plot_front`, `plot_progress` or `plot_replications`."
        )
    return source.model if isinstance(source, Result) else source


def plot_importance(source: Result | AggregatedEmbeddedGP, ax: Any = None, *, top: int = 12) -> Any:
    """The `top` inputs' shares of the variation.

    For a model, lines show how far its submodels differ.

    Args:
        source: A run's result, or a fitted model.
        ax: The axes to draw on; by default new ones.
        top: The most inputs to show one by one.

    Returns:
        The axes.

    Raises:
        TypeError: For a `ParetoResult`, which has no model.
    """
    check_count("top", top, 1)
    if isinstance(source, Result):
        shares = cast(Result, source).importance
        names, importance = list(shares), np.array(list(shares.values()))
        lines = None
    else:
        importance, disagreement = map(_array, _model_of(source).feature_importance())
        names = [f"x{i}" for i in range(len(importance))]
        lines = np.stack([np.minimum(disagreement, importance), disagreement])
    ax = axes_for(ax, title="Input importance", xlabel="share of the variation")
    order = np.argsort(-importance)
    shown, rest = np.split(order, [min(top, max(1, (importance > 1e-3).sum()))])
    errors = None if lines is None else lines[:, shown]
    ax.barh([names[i] for i in shown], importance[shown], xerr=errors)
    if len(rest):
        ax.barh(f"other {len(rest):,}", importance[rest].sum(), color="0.6")
    as_text(ax.get_yticklabels())
    ax.yaxis.set_inverted(True)
    return ax


def plot_submodels(source: Result | AggregatedEmbeddedGP, ax: Any = None) -> Any:
    """The heaviest submodels' weights, with their rows and embedded dimensions.

    Args:
        source: A run's result, or a fitted model.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        TypeError: For a `ParetoResult`, which has no model.
    """
    submodels = ModelView(_model_of(source)).submodels()
    weights = np.array([submodel.weight for submodel in submodels])
    shown = np.argsort(-weights, kind="stable")[:_MAX_SUBMODELS].tolist()
    title = (
        "Submodels" if len(shown) == len(weights) else f"{len(shown)} of {len(weights)} submodels"
    )
    ax = axes_for(ax, title=title, xlabel="weight")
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

    Args:
        source: A run's result, or a fitted model.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        TypeError: For a `ParetoResult`, which has no model.
    """
    model = _model_of(source)
    observed, predicted, sd = ModelView(model).leave_one_out(300)
    table = torch.stack([observed, predicted, predicted - 1.96 * sd, predicted + 1.96 * sd])
    if hasattr(model, "outcome_transform"):
        table = model.outcome_transform.untransform(table.unsqueeze(-1))[0]
    truth, centre, low, high = map(_array, table)
    inside = (low <= truth) & (truth <= high)
    title = f"Cross-validation: {inside.mean():.0%} inside the 95% interval"
    ax = axes_for(ax, title=title, xlabel="observed", ylabel="predicted")
    colours = np.where(inside, "C0", "C3").tolist()
    ax.vlines(truth, low, high, colors=colours, alpha=0.25, linewidth=1)
    ax.scatter(truth, centre, c=colours, s=9)
    ax.axline((truth.mean(), truth.mean()), slope=1, color="0.3", linewidth=0.8)
    return ax


def plot_slice(result: Result, ax: Any = None, *, index: int | str | None = None) -> Any:
    """The weighted submodels and the aggregate along one input, through the best point.

    Args:
        result: Of a run.
        ax: The axes to draw on; by default new ones.
        index: The input's position or name; by default the most important one.

    Returns:
        The axes.

    Raises:
        ValueError: If `index` is no input.
        TypeError: For a `ParetoResult`, which has no model.
    """
    model = _model_of(result)
    owners = [column[0] for column in result.columns]
    names = list(dict.fromkeys(owners))
    if index is None:
        index = int(np.argmax(list(result.importance.values())))
    if index not in names and index not in range(len(names)):
        raise ValueError(
            f"`index` is {index!r}; pass an input's name, or its position, 0 to {len(names) - 1}."
        )
    index = names.index(index) if isinstance(index, str) else index
    ax = axes_for(ax, title="Slice through the best point", xlabel=names[index], ylabel="objective")
    columns = [i for i, name in enumerate(owners) if name == names[index]]
    best = result.encode(result.x)
    options = options_of(result, names[index])
    is_choice = bool(options)
    as_text([ax.xaxis.label])
    grid: np.ndarray
    if is_choice:
        grid, is_one_hot = np.arange(float(len(options))), len(result.columns[columns[0]]) > 1
        values = np.eye(len(options)) if is_one_hot else grid[:, None]
        ax.set_xticks(grid, list(map(str, options)), parse_math=False)
    else:
        grid = _grid_along(model, columns[0], ax)
        values = grid[:, None]
    line = best.repeat(len(grid), 1)
    line[:, columns] = best.new_tensor(values)
    view, weights = ModelView(model), _array(model.weights)
    submodels = view.submodels()
    # Nothing lies between options, so no line joins them.
    thin = {"marker": "_", "linestyle": ""} if is_choice else {"linewidth": 1.2, "linestyle": "--"}
    for i in np.argsort(-weights)[: min(np.count_nonzero(weights), 6)].tolist():
        label = f"{i}: {submodels[i].embedding}, weight {weights[i]:.2f}"
        ax.plot(grid, _array(view.submodel_mean(i, line)), label=label, zorder=3, **thin)
    posterior = model.posterior(line)
    mean, half = _array(posterior.mean), 1.96 * _array(posterior.variance) ** 0.5
    if is_choice:
        ax.vlines(grid, mean - half, mean + half, color="0.85", linewidth=8)
    else:
        ax.fill_between(grid, mean - half, mean + half, color="0.85")
    ax.plot(grid, mean, "o" if is_choice else "-", color="black", lw=2, label="aggregate, 95%")
    ax.plot(_position(best, columns), result.mean, "*", color="C3", markersize=12, zorder=4)
    if (x0 := baseline_of(result)) is not None:
        ax.axvline(_position(result.encode(x0), columns), color=BASELINE, ls=":", label="x0")
    ax.legend(fontsize="small")
    return ax


def _position(row: torch.Tensor, columns: list[int]) -> float:
    """An input's place along a slice: its value, or the position of its option."""
    return float(row[0, columns].argmax() if len(columns) > 1 else row[0, columns[0]])


def _grid_along(model: AggregatedEmbeddedGP, column: int, ax: Any) -> np.ndarray:
    """Values across the data's range in a column, on the scale that the model has for it."""
    seen = _array(model.train_inputs[0][:, column]).tolist()
    if column in getattr(getattr(model, "input_transform", None), "indices", ()):
        ax.set_xscale("log")
        return np.geomspace(min(value for value in seen if value > 0), max(seen), 150)
    return np.linspace(min(seen), max(seen), 150)
