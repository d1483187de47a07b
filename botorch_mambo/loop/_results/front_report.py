"""From the state of a run with several objectives to its `ParetoResult`."""

import warnings

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._threads import own_threads
from botorch_mambo.acquisition._pareto.hypervolume import (
    hypervolume,
    inferred_reference,
    non_dominated,
)
from botorch_mambo.loop._data.observations import signs_of
from botorch_mambo.loop._planning.fallbacks import device_advice
from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._planning.searcher import View
from botorch_mambo.loop._results.front import Front, FrontPoint, ParetoResult
from botorch_mambo.loop._results.front_measurement import find_front, objectives_at
from botorch_mambo.loop._results.history import History
from botorch_mambo.loop._results.measurement import feasibility_of, metrics_at


@outside_inference_mode()
def report_front(planner: Planner) -> ParetoResult:
    ledger, box, goal = planner.ledger, planner.space.box, planner.config.goal
    if not ledger.recorded:
        raise RuntimeError("There is no result yet: no call has returned.")
    points: list[FrontPoint] = []
    if ledger.has_values:
        with own_threads(planner.space.like.device), device_advice():
            points = _measured_points(planner, planner.searcher.view(planner.space))
    signs, given = signs_of(goal), np.array(list(goal.reference.values()), dtype=float)
    means = np.reshape(
        [[p.metrics[n][0] for n in goal.objectives] for p in points], (-1, len(signs))
    )
    means, reference, volume = means * signs, given * signs, 0.0
    is_feasible, kept = (
        np.array([point.feasibility >= 0.5 for point in points]),
        np.arange(len(points)),
    )
    if points:
        beats = ~(means >= reference).any(1)
        for wanted in (is_feasible, beats):
            kept = kept[wanted[kept]] if wanted[kept].any() else kept
        kept = kept[non_dominated(means[kept])]
        kept = kept[np.lexsort(means[kept].T[::-1])]
        reference = np.where(np.isnan(given), inferred_reference(means[kept]), reference)
        volume = hypervolume(means[kept[is_feasible[kept]]], reference)
        if not is_feasible.any():
            _warn("No point is likely to meet `limits`. The front holds the nearest miss.")
        elif not beats[kept].any():
            _warn("No point beats `reference` in every objective, so the hypervolume is 0.")
    return ParetoResult(
        Front([points[i] for i in kept], box.names if box.is_named else None),
        volume,
        dict(goal.objectives),
        dict(zip(goal.objectives, (reference * signs).tolist(), strict=True)),
        len(ledger.recorded),
        History.of(ledger, box, goal.metric),
        None,
        {name: (goal.low[i], goal.high[i]) for i, name in enumerate(goal.limited)},
    )


def _warn(message: str) -> None:
    warnings.warn(message, BotorchWarning, stacklevel=7)


def _measured_points(planner: Planner, view: View) -> list[FrontPoint]:
    ledger, goal, ranking = planner.ledger, planner.config.goal, view.estimates.first
    if not len(ranking):
        raise RuntimeError("There is no result yet: every point with a value is outside `bounds`.")
    chosen, points = find_front(ledger, planner.config, view), []
    means, sems = objectives_at(chosen, ledger, planner.config, view)
    means = means * signs_of(goal) + 0.0  # Zero has no sign.
    for answer, *pair in zip(chosen.answers, means.tolist(), sems.tolist(), strict=True):
        metrics = dict(zip(goal.objectives, zip(*pair, strict=True), strict=True))
        for name, (mean, sem) in metrics_at(answer, ledger, view, goal.limited, ranking).items():
            metrics.setdefault(name, (mean, sem))
        x = planner.space.box.for_user(ledger.points[answer.point])
        points.append(FrontPoint(x, metrics, feasibility_of(metrics, goal)))
    return points
