"""How much a run is likely to gain if it goes on for as long again."""

import math

import numpy as np

from botorch_mambo.acquisition._pareto.hypervolume import (
    hypervolume,
    inferred_reference,
    non_dominated,
)
from botorch_mambo.acquisition._pareto.objectives import Objectives
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ADDED, Ledger
from botorch_mambo.loop._planning.searcher import View

_EARLIER_SHARE = 0.6


def likely_gain(ledger: Ledger, config: Config, view: View) -> float:
    """In the objective's units, or for several in those of the hypervolume. It may be infinite."""
    own = np.flatnonzero(~ledger.in_stages(ADDED))
    earlier = int(_EARLIER_SHARE * len(own))
    if earlier < config.design_size + 2 or not len(view.ranking):
        return math.inf
    rows = int(view.seen.dataset.call_rows[: own[earlier]].max()) + 1
    if view.seen.objectives is not None:
        return _gain_of_front(view.seen.objectives, rows)
    ranking = view.ranking
    (places,) = np.nonzero((ranking.rows < rows) & (ranking.feasibility >= 0.5))
    if not len(places):
        return math.inf
    gain = max(ranking.means[places[0], 0] - ranking.means[0, 0], 0) + ranking.sems[0, 0]
    return float(view.seen.dataset.unit * gain)


def _gain_of_front(objectives: Objectives, rows: int) -> float:
    """The hypervolume that the points after the first `rows` have added, by their sample means."""
    first, means = objectives.datasets[0], objectives.means
    limited = np.stack([output.means for output in first.outputs], 1)[:, 1:]
    usable = first.eligible & (first.violations(limited) == 0).all(1)
    if not usable[:rows].any():
        return math.inf
    inferred = inferred_reference(means[objectives.leaders])
    reference = np.where(np.isfinite(objectives.reference), objectives.reference, inferred)
    front, earlier = (Y[non_dominated(Y)] for Y in (means[usable], means[:rows][usable[:rows]]))
    front = front[front[:, 0].argsort()]
    now, before, thinned = (hypervolume(Y, reference) for Y in (front, earlier, front[::2]))
    # Twice the points would halve the steps of the front, as half the points would double them.
    gain = max(now - before, (now - thinned) / 2)
    return gain * math.prod(objectives.units.tolist()) if before else math.inf
