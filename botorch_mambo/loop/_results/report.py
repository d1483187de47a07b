"""From the state of a run to its `Result`."""

import warnings

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._threads import own_threads
from botorch_mambo.loop._planning.fallbacks import device_advice
from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._results.history import History
from botorch_mambo.loop._results.measurement import (
    feasibility_of,
    find_answer,
    metrics_at,
    objective_at,
)
from botorch_mambo.loop._results.models import local_model_maker, model_maker
from botorch_mambo.loop._results.result import Result

_OFTEN_FAILING = 0.25


@outside_inference_mode()
def report(planner: Planner) -> Result:
    ledger, box, goal = planner.ledger, planner.space.box, planner.config.goal
    if not ledger.has_values:
        raise RuntimeError("There is no result yet: no call has returned a finite value.")
    with own_threads(planner.space.like.device), device_advice():
        view = planner.searcher.view(planner.space)
    if not len(view.ranking):
        raise RuntimeError("There is no result yet: every point with a value is outside `bounds`.")
    answer = find_answer(ledger, view)
    mean, sem = objective_at(answer, ledger, view)
    metrics = {} if goal.metric is None else {goal.metric: (ledger.sign * mean, sem)}
    for name, estimate in metrics_at(answer, ledger, view, goal.limited, view.ranking).items():
        metrics[name] = (estimate.mean, estimate.sem)
    points, values = ledger.columns()
    failed = np.isnan(values[points == answer.point])
    if failed.mean() >= _OFTEN_FAILING and failed.sum() > 1:
        warnings.warn(
            f"{failed.sum()} of the {len(failed)} calls at the best point failed, and `mean` is "
            "that of the others. To keep further from failures, return a penalty for them.",
            BotorchWarning,
            stacklevel=6,
        )
    return Result(
        box.for_user(ledger.points[answer.point]),
        ledger.sign * mean,
        sem,
        len(ledger.calls),
        History.of(ledger, box, goal.metric),
        "minimize" if ledger.sign > 0 else "maximize",
        None,
        metrics=metrics,
        feasibility=feasibility_of(metrics, goal),
        failure_rate=float(failed.mean()),
        _box=box,
        _make_model=model_maker(planner, view.seen),
        _make_local_model=local_model_maker(planner, view, answer.place),
    )
