"""From the state of a run to its `Result`."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from botorch.exceptions.warnings import BotorchWarning
from botorch.models.transforms.input import Log10

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._space.box import Box
from botorch_mambo._threads import own_threads
from botorch_mambo.acquisition._estimates import chance_within
from botorch_mambo.loop._data.ledger import ADDED, INITIAL
from botorch_mambo.loop._data.targets import Summary, ceiling_of
from botorch_mambo.loop._planning.fallbacks import device_advice
from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._results.history import History
from botorch_mambo.loop._results.measurement import find_answer, metrics_at, objective_at
from botorch_mambo.loop._results.result import Result
from botorch_mambo.models import AggregatedEmbeddedGP

_OFTEN_FAILING = 0.25


@outside_inference_mode()
def report(planner: Planner) -> Result:
    ledger, box, goal = planner.ledger, planner.space.box, planner.config.goal
    if not ledger.has_values:
        raise RuntimeError("There is no result yet: no call has returned a finite value.")
    with own_threads(planner.space.like.device), device_advice():
        view = planner.guide.view()
    if not len(view.ranking.points):
        raise RuntimeError("There is no result yet: every point with a value is outside `bounds`.")
    answer = find_answer(ledger, view)
    mean, sem = objective_at(answer, ledger, view)
    metrics = {} if goal.metric is None else {goal.metric: (ledger.sign * mean, sem)}
    for name, estimate in metrics_at(answer, ledger, view, goal.limited).items():
        metrics[name] = (estimate.mean, estimate.sem)
    limited = np.reshape([metrics.get(name, (np.nan, np.nan)) for name in goal.limited], (-1, 2))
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
        feasibility=float(chance_within(view.seen.evidence.limits, *limited.T)),
        failure_rate=float(failed.mean()),
        _box=box,
        _make_model=_model_maker(planner),
    )


def _model_maker(planner: Planner) -> partial[AggregatedEmbeddedGP]:
    ledger, box, fit = planner.ledger, planner.space.box, planner.guide.surrogate.fit
    points, values = ledger.columns()
    valid = ~np.isnan(values)
    ceiling = ceiling_of(values[valid], values[valid & ledger.in_stages(ADDED, INITIAL)])
    with np.errstate(over="ignore"):  # If the model is asked for, it refuses infinite variances.
        summary = Summary.of(points[valid], ledger.sign * np.minimum(values[valid], ceiling))
    # The search's model is a start only if it has the same columns, and has kept up.
    is_start = fit is not None and box.free.all() and fit.calls > 0.8 * len(values)
    options = planner.config.model_options | {
        "preset": planner.config.preset.name,
        "seed": planner.config.seed,
    }
    X = [ledger.points[i] for i in summary.points]
    return partial(
        _fit_in_user_units, X, summary, box, fit.model if fit and is_start else None, options
    )


def _fit_in_user_units(
    X: list[np.ndarray],
    summary: Summary,
    box: Box,
    start: AggregatedEmbeddedGP | None,
    options: dict[str, Any],
) -> AggregatedEmbeddedGP:
    noise = summary.variances(shrink=True) / summary.counts
    logged = np.flatnonzero(box.log_scale[box.column_inputs]).tolist()
    model = AggregatedEmbeddedGP(
        box.tensor(box.expand(np.array(X))),
        box.tensor(summary.means[:, None]),
        box.tensor(noise[:, None]) if summary.freedom.any() else None,
        input_transform=Log10(logged) if logged else None,
        **options,
    )
    return model.fit(warm_start=start, progress=False)
