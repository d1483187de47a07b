"""Probes about the best guess of the optimum."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._region.fit import to_array
from botorch_mambo.acquisition._region.region import Region
from botorch_mambo.acquisition._strategies.protocol import Ask, Strategy


@dataclass
class Incumbent(Strategy):
    def weight(self, ask: Ask) -> float:
        return 1.0 if ask.is_closing else progress_weight(ask.regions[0], ask.dataset)

    def propose(self, q: int, ask: Ask) -> Tensor:
        is_last = ask.points_left <= q + len(ask.chosen)
        return ask.distinct(ask.regions[0].propose(q, ask.domain, ask.generator, is_last))


def is_flat(region: Region, dataset: Dataset) -> bool:
    """Whether the quartiles of all its probes lie less than twice as far apart as the noise's."""
    values = dataset.objective.means[to_array(region.own).astype(int)]
    if (~np.isnan(values)).sum() <= 6:
        return False
    lower, upper = np.nanquantile(values, [0.25, 0.75])
    return bool(upper - lower <= 2.5 * dataset.noises[0].variance ** 0.5)


def progress_weight(region: Region, dataset: Dataset) -> float:
    if region.age < region.sweep:
        return 1.0
    if not region.progress and dataset.noise_free.all():
        return 0.0
    grace = 0 if is_flat(region, dataset) else region.settings.grace_sweeps
    # Even with nothing but noise to average, the regret falls as one over the calls.
    averaging = (12 + grace * region.sweep) / max(region.asked, 1)
    return min(1, max(region.progress, averaging))
