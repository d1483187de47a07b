"""From the state of a run to its `Result`."""

from functools import partial
from typing import Any

import numpy as np
from botorch.models.transforms.input import Log10
from scipy.special import ndtr

from botorch_mambo.loop._box import Box
from botorch_mambo.loop._history import History
from botorch_mambo.loop._ledger import CONFIRMATION, Ledger
from botorch_mambo.loop._options import Options
from botorch_mambo.loop._outcomes import Goal
from botorch_mambo.loop._planner import Planner
from botorch_mambo.loop._ranking import Ranking
from botorch_mambo.loop._result import Result
from botorch_mambo.loop._targets import Summary
from botorch_mambo.models import AggregatedEmbeddedGP


def report(planner: Planner) -> Result:
    ledger, box, goal = planner.ledger, planner.space.box, planner.goal
    if not ledger.has_values:
        raise RuntimeError("There is no result yet: no call has returned a finite value.")
    fit, _, ranking = planner.assess()
    if not len(ranking.points):
        raise RuntimeError("There is no result yet: every point with a value is outside `bounds`.")
    point, mean, sem = _confirmed(ledger, ranking) or _leader(ledger, ranking, planner.options)
    points, values = ledger.columns()
    valid = ~np.isnan(values)
    summary = Summary.of(points[valid], ledger.sign * np.minimum(values[valid], fit.warp.ceiling))
    # The search's model is a start only if it has the same columns.
    start = fit.model if box.free.all() else None
    X = [ledger.points[i] for i in summary.points]
    metrics = {} if goal.metric is None else {goal.metric: (ledger.sign * mean, sem)}
    metrics |= _sample_metrics(ledger, points == point)
    return Result(
        box.for_user(ledger.points[point]),
        ledger.sign * mean,
        sem,
        len(ledger.calls),
        History.of(ledger, box, goal.metric),
        "minimize" if ledger.sign > 0 else "maximize",
        None,
        metrics=metrics,
        feasibility=_feasibility(metrics, goal),
        failure_rate=float(1 - valid[points == point].mean()),
        _box=box,
        _make_model=partial(
            _fit_in_user_units,
            X,
            summary,
            box,
            start,
            planner.options.model_options
            | {"preset": planner.options.preset, "seed": planner.seed},
        ),
    )


def _sample_metrics(ledger: Ledger, chosen: np.ndarray) -> dict[str, tuple[float, float]]:
    """The mean and sem of each other metric over the `chosen` calls."""
    names, estimates = list(ledger.metric_names), {}
    for name, values, sems in zip(
        names, *(a[chosen].T for a in ledger.metrics(names)), strict=True
    ):
        given = ~np.isnan(values)
        values, sems, n = values[given], sems[given], given.sum()
        if n:
            sem = np.linalg.norm(sems) / n
            if np.isnan(sem) and n > 1:
                sem = values.std(ddof=1) / n**0.5
            estimates[name] = float(values.mean()), float(sem)
    return estimates


def _feasibility(metrics: dict[str, tuple[float, float]], goal: Goal) -> float:
    chance = 1.0
    for name, low, high in zip(goal.limited, goal.low, goal.high, strict=True):
        mean, sem = metrics.get(name, (np.nan, np.nan))
        inside = low <= mean <= high
        chance *= ndtr((high - mean) / sem) - ndtr((low - mean) / sem) if sem > 0 else inside
    return float(chance)


def _confirmed(ledger: Ledger, ranking: Ranking) -> tuple[int, float, float] | None:
    """Values drawn after the point was chosen, which the choice therefore cannot flatter."""
    last = len(ledger.orders) - 1
    if ledger.orders[last].stage != CONFIRMATION:
        return None
    values = np.array([call.value for call in ledger.calls if call.order == last])
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return None
    # A few values can agree by chance, so the noise seen elsewhere counts as three more.
    unit = ranking.warp.scale
    squares = np.square((values - values.mean()) / unit).sum() + 3 * ranking.summary.pooled
    sem = float(unit * (squares / (len(values) + 2) / len(values)) ** 0.5)
    return ledger.orders[last].point, float(values.mean()), sem


def _leader(ledger: Ledger, ranking: Ranking, options: Options) -> tuple[int, float, float]:
    point, (mean, sem) = int(ranking.points[0]), ranking.best
    if ranking.summary.is_noise_free or not options.adaptive:
        points, values = ledger.columns()
        mean = float(Summary.of(points[points == point], values[points == point]).means[0])
    return point, mean, sem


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
