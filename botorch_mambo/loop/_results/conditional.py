"""The best point for given values of some inputs. It may be one that was never evaluated."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo._space.space import Space
from botorch_mambo.acquisition._ranking import estimates_at
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._region.region import Region
from botorch_mambo.acquisition._region.step import step
from botorch_mambo.loop._planning.domain import domain_of
from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._planning.searcher import Searcher, View

_LOCAL_STEPS = 3


class Prediction(NamedTuple):
    """A point of the cube, the fit about it, and each output's mean and sem there."""

    unit: Tensor
    fit: LocalFit
    means: np.ndarray
    sems: np.ndarray


def predicted_best(planner: Planner, view: View, space: Space) -> Prediction:
    """The best point in the pinned `space`, found from the aggregate's best one."""
    config, dataset = planner.config, view.seen.dataset
    domain, generator = domain_of(planner.ledger, space), _random.make_generator(config.seed, 5)
    # A searcher of its own fits the aggregate, so that the run's is left as it was.
    maximiser = Searcher(planner.ledger, config).maximiser(view, generator)
    unit = maximiser.best_mean(domain, generator)[0].double()
    region = Region.starting(unit, dataset, config.seed)
    fit = region.fit(dataset)
    # The local models refine that point, and keep a margin from any limits.
    for _ in range(_LOCAL_STEPS):
        unit = step(fit, domain, unit, sweeps=1.0)
        fit = LocalFit(dataset, unit, region.metric, fit.hyperparameters)
    return Prediction(unit, fit, *estimates_at(fit, unit))


def is_surer(prediction: Prediction, view: View, place: int) -> bool:
    """Whether the prediction's upper bound is below that of the point at `place` in the ranking."""
    ranking = view.ranking
    evaluated = ranking.means[place, 0] + np.nan_to_num(ranking.sems[place, 0])
    is_lower = prediction.means[0] + prediction.sems[0] < evaluated
    return bool(is_lower or ranking.feasibility[place] < 0.5)
