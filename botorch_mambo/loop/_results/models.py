"""A result's two models, in the user's units. Each is built on first use."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.transforms.input import Log10
from torch import Tensor

from botorch_mambo._readers.outcomes import Goal, Outcome
from botorch_mambo._readers.points import read_points
from botorch_mambo._space.box import Box
from botorch_mambo._space.space import Space
from botorch_mambo.acquisition._dataset import Dataset, Output, rows_of_calls
from botorch_mambo.acquisition._region import start
from botorch_mambo.acquisition._region.fit import Hyperparameters, LocalFit
from botorch_mambo.loop._config import SIGNS, Config
from botorch_mambo.loop._data.ledger import ADDED, Ledger, Order
from botorch_mambo.loop._data.observations import Observations, observe
from botorch_mambo.loop._planning.planner import Planner
from botorch_mambo.loop._planning.searcher import View
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._local import LocalModel, Metric, UnitMap


class Neighbourhood(NamedTuple):
    """What the local GPs about a point of the cube are fitted from."""

    dataset: Dataset
    centre: Tensor
    metric: Metric
    hyperparameters: Hyperparameters | None

    @classmethod
    def of_data(cls, dataset: Dataset, centre: Tensor) -> "Neighbourhood":
        metric = start.first_metric(centre, dataset.settings)
        return cls(dataset, centre, start.narrowed_to_data(metric, centre, dataset), None)

    @classmethod
    def of_fit(cls, fit: LocalFit, centre: Tensor) -> "Neighbourhood":
        return cls(fit.dataset, centre, fit.metric, fit.hyperparameters)

    @classmethod
    def of_place(cls, view: View, place: int) -> "Neighbourhood":
        """About a point of the ranking, with the region's shape if it lies there."""
        centre = view.seen.dataset.X[view.ranking.rows[place]]
        if view.fit is not None and view.ranking.near[place]:
            return cls.of_fit(view.fit, centre)
        return cls.of_data(view.seen.dataset, centre)

    def fit(self) -> LocalFit:
        return LocalFit(*self)

    @torch.no_grad()
    def model(self, sign: int, box: Box) -> LocalModel:
        fit = self.fit()
        return LocalModel(fit.gp, fit.warp, sign * self.dataset.unit, _unit_map(box, self.centre))


def local_model_about(
    x: Any, box: Box, X: np.ndarray, means: np.ndarray, noise: np.ndarray | None, direction: str
) -> LocalModel:
    """From the data of `model` alone, for a result that was pickled without a local model."""
    space = Space(box)
    config = Config(space, Goal.of(), direction, 0)
    ledger = Ledger(SIGNS[direction], box.dim, 0)
    sems = np.full(len(X), np.nan) if noise is None else noise**0.5
    for point, mean, sem in zip(X, means, sems, strict=True):
        order = ledger.place(Order(ledger.number(point), 1, ADDED))
        ledger.enter(order, 0, Outcome(mean, sem))
    dataset = observe(ledger, config, len(X)).dataset
    centre = space.to_unit(read_points("x", x, box))[0].double()
    return Neighbourhood.of_data(dataset, centre).model(ledger.sign, box)


def _unit_map(box: Box, like: Tensor) -> UnitMap:
    """From the columns of `Result.encode` to those of the cube."""
    inputs = box.column_inputs
    low, one_hot = box.low[inputs], box.categorical[inputs]
    logged, widths = box.log_scale[inputs], np.where(one_hot, 1, box.width[inputs])
    straight = np.log(low, out=low.copy(), where=logged)
    origin = np.where(one_hot, 0, straight - widths * box.shares(box.low)[inputs])
    parts = origin, np.where(box.free[inputs], widths, 1), logged, box.free[inputs]
    return UnitMap(*(torch.as_tensor(part, device=like.device) for part in parts))


def model_maker(planner: Planner, seen: Observations) -> partial[AggregatedEmbeddedGP]:
    ledger, box, fit = planner.ledger, planner.space.box, planner.searcher.surrogate.fit
    points, values = ledger.columns()
    valid, ceiling = ~np.isnan(values), seen.dataset.unit * seen.dataset.ceiling
    # Added data may hold a value of a log-scale input that has no logarithm.
    valid &= (ledger.matrix[points][:, box.log_scale] > 0).all(1)
    first, rows = rows_of_calls(points[valid])
    with np.errstate(over="ignore"):  # If the model is asked for, it refuses infinite variances.
        output = Output.of(rows, ledger.sign * np.minimum(values[valid], ceiling))
        noise = output.variances(output.pooled.variance) / output.counts
    # The search's model is a start only if it has the same columns, and has kept up.
    is_start = fit is not None and box.free.all() and fit.calls > 0.8 * len(values)
    options = planner.config.model_options | {
        "preset": planner.config.preset.name,
        "seed": planner.config.seed,
    }
    return partial(  # A pickle holds these keywords.
        fit_in_user_units,
        box=box,
        X=[ledger.points[i] for i in points[valid][first]],
        means=output.means,
        noise=noise if output.freedom.any() else None,
        start=fit.model if fit and is_start else None,
        options=options,
    )


def fit_in_user_units(
    box: Box,
    X: list[np.ndarray],
    means: np.ndarray,
    noise: np.ndarray | None,
    start: AggregatedEmbeddedGP | None,
    options: dict[str, Any],
) -> AggregatedEmbeddedGP:
    logged = np.flatnonzero(box.log_scale[box.column_inputs]).tolist()
    model = AggregatedEmbeddedGP(
        box.tensor(box.expand(np.array(X))),
        box.tensor(means[:, None]),
        None if noise is None else box.tensor(noise[:, None]),
        input_transform=Log10(logged) if logged else None,
        **options,
    )
    return model.fit(warm_start=start, progress=False)
