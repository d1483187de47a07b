"""How much a run is likely to gain if it goes on for as long again.

The estimate is a heuristic, and all its constants are tuned. `benchmarks/stopping.py` measures it.
"""

import math

import numpy as np

from botorch_mambo.acquisition._pareto.hypervolume import (
    hypervolume,
    inferred_reference,
    non_dominated,
)
from botorch_mambo.acquisition._pareto.objectives import Objectives
from botorch_mambo.acquisition._region.fit import LocalFit, to_array
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ADDED, Ledger
from botorch_mambo.loop._planning.searcher import View

_EARLIER_SHARE = 0.7  # Progress is what the calls after this share have gained.
_SPREAD_WEIGHT = 0.5
_CALLS_PER_INPUT, _MOST_INPUTS, _FURTHER_CALLS = 3, 15, 6  # These follow the design at least.
_SMALL_MISFIT = 0.2
_ROUGH_FACTOR = 6  # Progress comes in bursts on an objective that the local model cannot explain.
_CHECKS_IN_DOUBT = 4


def likely_gain(ledger: Ledger, config: Config, view: View) -> float:
    """In the objective's units, or for several in those of the hypervolume. It may be infinite."""
    own = np.flatnonzero(~ledger.in_stages(ADDED))
    if not len(view.ranking) or _is_too_early(len(own), config, view):
        return math.inf
    rows = int(view.seen.dataset.call_rows[: own[int(_EARLIER_SHARE * len(own))]].max()) + 1
    if view.seen.objectives is not None:
        return _gain_of_front(view.seen.objectives, rows)
    gain = view.seen.dataset.unit * _gain_of_best(view, rows)
    return gain if view.fit is None or _explains_the_data(view.fit) else _ROUGH_FACTOR * gain


def checks_needed(view: View) -> int:
    """How many estimates in a row must be small. They vary most under limits or a poor model."""
    if view.fit is None or view.seen.objectives is not None:
        return 1
    return _CHECKS_IN_DOUBT if view.seen.dataset.limited or not _explains_the_data(view.fit) else 1


def _is_too_early(own_calls: int, config: Config, view: View) -> bool:
    """A search stalls by chance in its first calls, unless its model already explains the data."""
    inputs = config.space.unit_dim
    searched = min(own_calls, view.seen.dataset.calls - config.design_size)
    if searched >= _CALLS_PER_INPUT * min(inputs, _MOST_INPUTS) + _FURTHER_CALLS:
        return False
    if view.fit is None or view.seen.objectives is not None or searched < inputs + 2:
        return True
    return not _explains_the_data(view.fit)


def _explains_the_data(fit: LocalFit) -> bool:
    """Whether most leave-one-out errors are small beside the values' heights above the lowest."""
    values = fit.dataset.objective.means[fit.rows]
    predicted = fit.warp.invert(to_array((fit.gp.rows.Y - fit.gp.leave_one_out_residuals)[:, 0]))
    if not (is_valued := ~np.isnan(values)).any():
        return False
    errors, heights = np.abs(values - predicted)[is_valued], (values - np.nanmin(values))[is_valued]
    return bool(np.quantile(errors, 0.8) < _SMALL_MISFIT * np.quantile(heights, 0.8))


def _gain_of_best(view: View, rows: int) -> float:
    """The recent progress or the spread of the good values nearby, plus the best mean's error.

    Progress is judged by today's estimate of the best of the first `rows` points, since an estimate
    that was made then included that point's luck.
    """
    ranking, best = view.ranking, view.ranking.means[0, 0]
    is_feasible = ranking.feasibility >= 0.5
    (earlier,) = np.nonzero((ranking.rows < rows) & is_feasible)
    if not len(earlier):
        return math.inf
    progress, spread = ranking.means[earlier[0], 0] - best, 0.0
    if (fit := view.fit) is not None:
        nearby = fit.dataset.objective.means[fit.rows[fit.is_recent]]
        nearby = nearby[~np.isnan(nearby)]
        spread = np.quantile(nearby, 0.25) - best if len(nearby) else math.inf
    return float(max(progress, _SPREAD_WEIGHT * spread, 0) + ranking.sems[0, 0])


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
