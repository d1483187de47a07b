"""Probes about the best guess of the optimum."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._region.fit import to_array
from botorch_mambo.acquisition._region.region import Region
from botorch_mambo.acquisition._strategies.protocol import Arrival, Ask, Strategy

_LEAST_AT_FULL_WEIGHT = 12  # A sweep of few inputs is too short to judge a region by.
_PLATEAU_CONTRAST = 10
_FEASIBILITY_TO_REMEMBER = 0.9


@dataclass
class Incumbent(Strategy):
    """
    Attributes:
        safe_row: Under noisy limits, the last nearby leader that was likely to meet them, or -1.
        safe_width: The region's width at that time.
    """

    safe_row: int = -1
    safe_width: float = 0.0

    def weight(self, ask: Ask) -> float:
        if ask.points_left <= 1:  # The last point is the centre.
            return np.inf
        return progress_weight(ask.regions[0], ask.dataset)

    def propose(self, q: int, ask: Ask) -> Tensor:
        is_last = ask.points_left <= q + len(ask.chosen)
        # Meeting a limit often drives inputs toward a bound, where a cost may blow up.
        is_noisy = not ask.dataset.noise_free[0]
        share = ask.settings.probe_to_bound if ask.dataset.limited and is_noisy else 1.0
        points = ask.regions[0].propose(q, ask.domain, ask.generator, is_last, share, _radii(ask))
        return ask.distinct(points)

    def update(self, arrival: Arrival) -> None:
        """Go back if the steps have left every point that is likely to meet the limits (step 4).

        Only the local model can show that a point meets them, and it judges only nearby points.
        """
        dataset, _, (region, *_), before, ranking = arrival
        if not dataset.limited or dataset.noise_free.all() or not len(ranking):
            return
        if region.age < before.age:  # The region has moved to another basin.
            self.safe_row = -1
        elif ranking.near[0] and ranking.feasibility[0] >= _FEASIBILITY_TO_REMEMBER:
            self.safe_row = int(ranking.rows[0])
            self.safe_width = float(before.metric.lengths.min())
        elif not ranking.near[0] and self.safe_row in ranking.rows[~ranking.near]:
            if (ranking.feasibility[ranking.near] > 0.5).any():
                return
            region.return_to(dataset.X[self.safe_row], self.safe_width)
            self.safe_row = -1


def _radii(ask: Ask) -> tuple[float, float]:
    """The least and the largest radius of the next probes (step 7)."""
    region, settings = ask.regions[0], ask.settings
    if not ask.dataset.noise_free[0]:  # With several radii, the model can tell a kink from a bowl.
        return settings.radius_range
    # By the time these probes return, those in flight will probably have narrowed the region.
    sweeps = min(len(region.pending), len(ask.pending)) / region.sweep
    return np.exp(-settings.anticipation * min(sweeps, settings.most_anticipated)), 1.0


def is_on_plateau(region: Region, dataset: Dataset) -> bool:
    """Whether the region's probes differ only by noise, though other points differ by far more."""
    values, own = dataset.objective.means, to_array(region.own).astype(int)
    is_own = np.isin(np.arange(len(values)), own)
    parts = [values[mask & ~np.isnan(values)] for mask in (is_own, ~is_own)]
    if min(map(len, parts)) < _LEAST_AT_FULL_WEIGHT / 2:
        return False
    inside, outside = (np.ptp(np.quantile(part, [0.25, 0.75])) for part in parts)
    noise = region.settings.plateau_deviations * dataset.noises[0].variance ** 0.5
    return bool(inside <= noise and outside > _PLATEAU_CONTRAST * noise)


def progress_weight(region: Region, dataset: Dataset) -> float:
    """The region's progress, but at least `c / calls`, since more calls also average the noise."""
    if region.age < region.sweep:
        return 1.0
    if not region.progress and dataset.noise_free.all():
        return 0.0
    calls: float = _LEAST_AT_FULL_WEIGHT
    if not is_on_plateau(region, dataset):
        calls += region.settings.averaging_sweeps * region.sweep
    return min(1, max(region.progress, calls / max(region.asked, 1)))
