"""A result's calls as arrays, and a model of each input's effect.

It is built from the history alone, which every result has, however old its pickle.
"""

import warnings
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from botorch.exceptions.warnings import BotorchWarning
from botorch.models.model import Model

from botorch_mambo._readers.objectives import SIGNS
from botorch_mambo._readers.points import read_rows
from botorch_mambo._space.box import Box
from botorch_mambo._space.choice import are_equal
from botorch_mambo.acquisition._dataset import Output, rows_of_calls, unit_of
from botorch_mambo.acquisition._outliers import ceiling_of, in_units
from botorch_mambo.loop._data.ledger import ADDED, CONFIRMATION, INITIAL
from botorch_mambo.loop._results.additive import AdditiveModel
from botorch_mambo.loop._results.history import History, has_failed, is_stale


class Evidence:
    """The objective as a loss: the user's value is `scale` times it, and lower is better.

    Attributes:
        X: The points, as in `Box`.
        rows, losses, sems: Each call's row of `X`, its loss (NaN if it failed) and its given sem.
        output: The statistics of each point's losses.
        is_sound: Which points have a loss that is no penalty.
    """

    def __init__(self, history: History, box: Box, direction: str) -> None:
        calls = [call for call in history if has_failed(call) or not np.isnan(call.value)]
        calls = [call for call in calls if not is_stale(call)]
        first, self.rows = rows_of_calls(np.array([call.point for call in calls]))
        self.box, self.X = box, _matrix([calls[i].x for i in first], box)
        values, sems = np.array([(call.value, call.sem) for call in calls]).T
        # The first value may be a penalty, which is no guide to the size of the others.
        by_size = np.sort(SIGNS[direction] * values)
        self.scale = SIGNS[direction] * unit_of(by_size[:: 1 + len(by_size) // 16])
        self.losses, self.sems = in_units(values, self.scale), in_units(sems, abs(self.scale))
        self.output = Output.of(self.rows, self.losses, self.sems)
        spread_out = np.array([call.stage in (ADDED, INITIAL) for call in calls])
        self.is_sound = self.output.means <= ceiling_of(self.losses, spread_out)

    def row_of(self, x: np.ndarray) -> int | None:
        (rows,) = np.nonzero((x == self.X).all(1))
        return int(rows[0]) if len(rows) else None

    @cached_property
    def additive(self) -> AdditiveModel:
        """A penalty counts as the worst of the other values, and a failed point is left out."""
        means, box = self.output.means, self.box
        is_placed = np.isfinite(self.X).all(1) & ~((self.X <= 0) & box.log_scale).any(1)
        kept = is_placed & ~np.isnan(means)
        worst = means[self.is_sound].max() if self.is_sound.any() else np.inf
        return AdditiveModel(box, self.X[kept], means[kept].clip(max=worst))

    @torch.no_grad()
    def moments(
        self, model: Model, X: np.ndarray, noisy: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of the loss at some points, by a model in the user's units."""
        rows = torch.tensor(self.box.expand(X), device=self.box.like.device)
        posterior: Any = model.posterior(rows, observation_noise=noisy)
        mean, covariance = posterior.mean[:, 0], posterior.distribution.covariance_matrix
        return mean.cpu().numpy() / self.scale, covariance.cpu().numpy() / self.scale / self.scale


def _matrix(points: list[Any], box: Box) -> np.ndarray:
    if not isinstance(points[0], dict):
        return np.array(points, dtype=float)
    with warnings.catch_warnings():
        # Added data may hold an option that is no longer offered, of which the user was told then.
        warnings.simplefilter("ignore", BotorchWarning)
        return read_rows("history", points, box)[0]


def change_deviations(covariance: np.ndarray) -> np.ndarray:
    """The standard deviation of each value's difference from the first."""
    return np.sqrt((covariance.diagonal() + covariance[0, 0] - 2 * covariance[0]).clip(0))


def are_same_point(first: Any, second: Any) -> bool:
    """Of two points as the user gets them, whose options may be any objects."""
    if isinstance(first, dict):
        return all(map(are_equal, first.values(), second.values()))
    return first.tolist() == second.tolist()


def closing_calls_at(history: History, x: Any) -> int:
    """The calls that returned a value at `x`, among the closing calls that end the history."""
    closing = takewhile(lambda call: call.stage == CONFIRMATION, reversed(history))
    return sum(are_same_point(call.x, x) and not np.isnan(call.value) for call in closing)
