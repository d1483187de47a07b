"""From the state of a run with several objectives to its `ParetoResult`."""

import warnings

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._threads import own_threads
from botorch_mambo.acquisition._dataset import BORROWED_FREEDOM, Dataset, Noise
from botorch_mambo.acquisition._outliers import in_units
from botorch_mambo.acquisition._pareto.hypervolume import (
    hypervolume,
    inferred_reference,
    non_dominated,
)
from botorch_mambo.acquisition._ranking import SELECTION, probability_within
from botorch_mambo.loop._data.observations import objective_columns, signs_of
from botorch_mambo.loop._planning.fallbacks import device_advice
from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._planning.replication import confirmations
from botorch_mambo.loop._planning.searcher import View
from botorch_mambo.loop._results.front import Front, FrontPoint, ParetoResult
from botorch_mambo.loop._results.history import History
from botorch_mambo.loop._results.measurement import Answer, metrics_at, sample_estimate


@outside_inference_mode()
def report_front(planner: Planner) -> ParetoResult:
    ledger, box, goal = planner.ledger, planner.space.box, planner.config.goal
    if not ledger.calls:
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
        len(ledger.calls),
        History.of(ledger, box, goal.metric),
        None,
        {name: (goal.low[i], goal.high[i]) for i, name in enumerate(goal.limited)},
    )


def _warn(message: str) -> None:
    warnings.warn(message, BotorchWarning, stacklevel=7)


def _answers(planner: Planner, view: View) -> list[Answer]:
    """The points measured afresh, whose values their choice cannot flatter, or else the best."""
    ledger, estimates, table = planner.ledger, view.estimates, planner.ledger.table
    closing = confirmations(ledger)
    fresh = np.isin(table.order, closing) & ~np.isnan(table.value)
    points = view.seen.points[estimates.first.rows]
    places = np.flatnonzero(np.isin(points, table.point[fresh]))
    # A run that was stopped early in its closing calls has too few of them to make a front.
    is_fresh = 2 * len(places) > len({ledger.orders[i].point for i in closing})
    return [
        Answer(
            int(points[i]), int(i), (table.point == points[i]) & (fresh | (not is_fresh)), is_fresh
        )
        for i in (places if is_fresh else estimates.spread())
    ]


def _measured_points(planner: Planner, view: View) -> list[FrontPoint]:
    ledger, goal, estimates = planner.ledger, planner.config.goal, view.estimates
    if not len(estimates.first):
        raise RuntimeError("There is no result yet: every point with a value is outside `bounds`.")
    answers, (values, sems) = _answers(planner, view), objective_columns(ledger, goal)
    places, points = np.array([answer.place for answer in answers]), []
    for answer in answers:
        distances = np.linalg.norm(
            estimates.bounds[places] - estimates.bounds[answer.place], axis=1
        )
        around = estimates.first.rows[places[distances.argsort(kind="stable")]]
        metrics = {}
        for i, (name, sign) in enumerate(zip(goal.objectives, signs_of(goal), strict=True)):
            dataset = estimates.objectives.datasets[i]
            own, own_sems = (
                in_units(column[answer.calls, i], dataset.unit) for column in (values, sems)
            )
            mean, sem = sample_estimate(own, own_sems, _noise_around(dataset, around))
            if dataset.noise_free[0]:
                sem = 0.0
            elif not answer.is_fresh and view.search is not None:
                mean, error = estimates.unbiased[answer.place, i], estimates.sems[answer.place, i]
                sem = SELECTION * max(error, np.nan_to_num(sem) / BORROWED_FREEDOM**0.5)
            metrics[name] = (float(sign * mean * dataset.unit) + 0.0, float(sem * dataset.unit))
        others = metrics_at(answer, ledger, view, goal.limited, estimates.first)
        metrics |= {name: (e.mean, e.sem) for name, e in others.items() if name not in metrics}
        limited = np.reshape(
            [metrics.get(name, (np.nan, np.nan)) for name in goal.limited], (-1, 2)
        )
        feasibility = float(probability_within(view.seen.dataset.limits, *limited.T))
        points.append(
            FrontPoint(
                planner.space.box.for_user(ledger.points[answer.point]), metrics, feasibility
            )
        )
    return points


def _noise_around(dataset: Dataset, rows: np.ndarray) -> Noise:
    """From the repeats at the first few of `rows`, since noise changes along a front."""
    output = dataset.objective
    freedom = output.freedom[rows].cumsum()
    if freedom[-1] < BORROWED_FREEDOM:
        return output.pooled
    last = int(np.searchsorted(freedom, 2 * BORROWED_FREEDOM).clip(max=len(rows) - 1))
    return Noise(
        float(output.squares[rows[: last + 1]].sum() / freedom[last]), float(freedom[last])
    )
