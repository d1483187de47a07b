"""From the state of a run to its `Result`."""

from functools import partial
from typing import Any

import numpy as np
from botorch.models.transforms.input import Log10

from botorch_mambo.loop._ledger import CONFIRMATION, Call, Ledger
from botorch_mambo.loop._options import Options
from botorch_mambo.loop._planner import Planner
from botorch_mambo.loop._ranking import Ranking
from botorch_mambo.loop._result import Evaluation, History, Result
from botorch_mambo.loop._space import Space
from botorch_mambo.loop._targets import Summary
from botorch_mambo.models import AggregatedEmbeddedGP


def evaluation_of(call: Call, ledger: Ledger) -> Evaluation:
    point, _, stage, best, best_sem = ledger.orders[call.order]
    value, best = ledger.sign * call.value, ledger.sign * best
    return Evaluation(call.order, stage, point, value, best, best_sem, ledger.points[point])


def report(planner: Planner) -> Result:
    ledger, space = planner.ledger, planner.space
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
    start = fit.model if space.free.all() else None
    X = [ledger.points[i] for i in summary.points]
    return Result(
        space.for_user(ledger.points[point]),
        ledger.sign * mean,
        sem,
        len(ledger.calls),
        History(evaluation_of(call, ledger) for call in ledger.calls),
        "minimize" if ledger.sign > 0 else "maximize",
        None,
        _make_model=partial(
            _fit_in_user_units,
            X,
            summary,
            space,
            start,
            planner.options.model_options
            | {"preset": planner.options.preset, "seed": planner.seed},
        ),
    )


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
    space: Space,
    start: AggregatedEmbeddedGP | None,
    options: dict[str, Any],
) -> AggregatedEmbeddedGP:
    noise = summary.variances(shrink=True) / summary.counts
    logged = np.flatnonzero(space.log_scale).tolist()
    model = AggregatedEmbeddedGP(
        space.tensor(np.array(X)),
        space.tensor(summary.means[:, None]),
        space.tensor(noise[:, None]) if summary.freedom.any() else None,
        input_transform=Log10(logged) if logged else None,
        **options,
    )
    return model.fit(warm_start=start, progress=False)
