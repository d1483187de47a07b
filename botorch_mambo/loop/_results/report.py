"""From the state of a run to its `Result`."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._space.space import Space
from botorch_mambo._threads import own_threads
from botorch_mambo.loop._planning.fallbacks import device_advice
from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._planning.searcher import View
from botorch_mambo.loop._results.conditional import Prediction, is_surer, predicted_best
from botorch_mambo.loop._results.history import History
from botorch_mambo.loop._results.measurement import (
    Answer,
    Estimate,
    feasibility_of,
    find_answer,
    metrics_at,
    objective_at,
)
from botorch_mambo.loop._results.models import Neighbourhood, model_maker
from botorch_mambo.loop._results.reach import find_reach
from botorch_mambo.loop._results.result import Result

_OFTEN_FAILING = 0.25


@outside_inference_mode()
def report(planner: Planner, pinned: Space | None = None) -> Result:
    """The best point, or the best one in a `pinned` space."""
    ledger = planner.ledger
    if not ledger.has_values:
        raise RuntimeError("There is no result yet: no call has returned a finite value.")
    with own_threads(planner.space.like.device), device_advice():
        view = planner.searcher.view(planner.space)
        if not len(view.ranking):
            raise RuntimeError(
                "There is no result yet: every point with a value is outside `bounds`."
            )
        answer = find_answer(ledger, view)
        if pinned is not None and not pinned.agrees_with_pins(ledger.points[answer.point]):
            prediction = predicted_best(planner, view, pinned)
            (places,) = np.nonzero(pinned.agrees_with_pins(ledger.rows(view.points)))
            if not len(places) or is_surer(prediction, view, places[0]):
                return _predicted(planner, view, pinned, prediction)
            view = replace(view, ranking=view.ranking.at(places))
            answer = find_answer(ledger, view)
    return _evaluated(planner, view, answer)


def _evaluated(planner: Planner, view: View, answer: Answer) -> Result:
    ledger, limited = planner.ledger, planner.config.goal.limited
    points, values = ledger.columns()
    failed = np.isnan(values[points == answer.point])
    if failed.mean() >= _OFTEN_FAILING and failed.sum() > 1:
        warnings.warn(
            f"{failed.sum()} of the {len(failed)} calls at the best point failed, and `mean` is "
            "that of the others. To keep further from failures, return a penalty for them.",
            BotorchWarning,
            stacklevel=7,
        )
    objective = objective_at(answer, ledger, view)
    return _result(
        planner,
        view,
        ledger.points[answer.point],
        objective,
        metrics_at(answer, ledger, view, limited, view.ranking),
        Neighbourhood.of_place(view, answer.place),
        failure_rate=float(failed.mean()),
        measured=answer.is_fresh or (objective.sem == 0 and bool(view.seen.dataset.noise_free[0])),
    )


def _predicted(planner: Planner, view: View, pinned: Space, prediction: Prediction) -> Result:
    units = np.append(view.seen.dataset.unit, view.seen.limit_units)
    pairs = zip(units * prediction.means, units * prediction.sems, strict=True)
    objective, *others = (Estimate(float(mean), float(sem)) for mean, sem in pairs)
    return _result(
        planner,
        view,
        pinned.from_unit(prediction.unit[None])[0],
        objective,
        dict(zip(planner.config.goal.limited, others, strict=True)),
        Neighbourhood.of_fit(prediction.fit, prediction.unit),
        failure_rate=np.nan,
        measured=False,
    )


def _result(
    planner: Planner,
    view: View,
    x: np.ndarray,
    objective: Estimate,
    others: dict[str, Estimate],
    neighbourhood: Neighbourhood,
    *,
    failure_rate: float,
    measured: bool,
) -> Result:
    ledger, box, goal = planner.ledger, planner.space.box, planner.config.goal
    mean, sem = ledger.sign * objective.mean, objective.sem
    metrics = {} if goal.metric is None else {goal.metric: (mean, sem)}
    metrics |= {name: (each.mean, each.sem) for name, each in others.items()}
    limited = np.reshape([metrics.get(name, (np.nan, np.nan)) for name in goal.limited], (-1, 2))
    limited, starts = limited / view.seen.limit_units[:, None], planner.config.starts
    return Result(
        box.for_user(x),
        mean,
        sem,
        len(ledger.recorded),
        History.of(ledger, box, goal.metric),
        "minimize" if ledger.sign > 0 else "maximize",
        None,
        metrics=metrics,
        feasibility=feasibility_of(metrics, goal),
        failure_rate=failure_rate,
        measured=measured,
        _box=box,
        _baseline=starts[0] if len(starts) else None,
        _make_reach=partial(find_reach, planner.space, x, neighbourhood, limited),
        _make_model=model_maker(planner, view.seen),
        _make_local_model=partial(neighbourhood.model, ledger.sign, box),
    )
