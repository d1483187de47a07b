"""Where a region begins, and how wide."""

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._settings import SearchSettings
from botorch_mambo.models._local import Metric


def penalised(values: np.ndarray, spread: float, violations: np.ndarray) -> np.ndarray:
    """Add a penalty for `n x k` violations, which are in units of their metrics' spreads."""
    return values + 3 * spread * np.log1p(violations.sum(1))


def best_row(dataset: Dataset, trusted: np.ndarray | None = None) -> int:
    """The point to start from. `trusted` marks those that the user chose."""
    means = np.stack([output.means for output in dataset.outputs], 1)
    values = np.where(dataset.eligible, means[:, 0], np.inf)
    spreads = [np.nanstd(o.means) if o.counts.any() else 0 for o in dataset.limited]
    beyond = np.nan_to_num(dataset.violations(means[:, 1:]) / np.where(spreads, spreads, 1))
    spread = np.std(values[dataset.eligible]) if dataset.eligible.any() else 0
    ranks = rankdata(penalised(values, spread or 1.0, beyond)) / len(values)
    # With fewer points than inputs, a good random point is good in a few directions only, and
    # further from the optimum than the diagonal is in the rest. Its inputs have a variance of 1/12.
    n, d = dataset.X.shape
    outward = 12 * dataset.X.var(1, correction=0).cpu().numpy() * min(1, d / n) ** 2
    outward *= dataset.settings.diagonal_preference
    if trusted is not None:
        outward *= ~trusted
    return int(np.argmin(np.where(dataset.eligible, ranks + outward, np.inf)))


def first_metric(centre: Tensor, settings: SearchSettings) -> Metric:
    """The first shape. It is narrower near the bounds, where objectives often blow up."""
    room = torch.minimum(centre, 1 - centre).mean() / 2
    return Metric.aligned(
        room.clamp(settings.least_first_width, settings.first_width).expand_as(centre)
    )


def narrowed_to_data(metric: Metric, centre: Tensor, dataset: Dataset) -> Metric:
    """Narrow the metric to the nearest rows, so that a region goes on from an earlier search."""
    if len(dataset) <= (count := 2 * round(metric.dimension) + 4):
        return metric
    radius = float(metric.squared_norms(dataset.X - centre).kthvalue(count).values) ** 0.5
    return metric.scaled(min(radius, 1))
