"""A model of how a trial's rank changes between an early step and its end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._space.space import Space
from botorch_mambo._threads import own_threads
from botorch_mambo.loop._planning.fallbacks import NUMERICAL_FAILURES, fall_back
from botorch_mambo.models import AggregatedEmbeddedGP


class Report(NamedTuple):
    """A value on the scale of the final ones. The `step` of a final value is infinite."""

    x: np.ndarray
    step: float
    value: float


class FidelityModel:
    """An `AggregatedEmbeddedGP` of the reports, with their step as its fidelity.

    Losses have heavy tails, so it models the normal scores of their ranks. Steps are ranked too,
    since pruners space them in many ways.
    """

    @outside_inference_mode()
    def __init__(self, reports: Sequence[Report], space: Space, seed: int) -> None:
        self._space, self._steps = space, np.unique([each.step for each in reports])
        values = [each.value for each in reports]
        self._levels, counts = np.unique(values, return_counts=True)
        self._scores = ndtri((counts.cumsum() - counts / 2) / len(values))
        X = self._rows(np.array([each.x for each in reports]), [each.step for each in reports])
        Y = space.tensor(np.interp(values, self._levels, self._scores)[:, None])
        # One submodel is enough for a trend in the step, and it is much quicker to fit.
        self._model = AggregatedEmbeddedGP(
            X, Y, data_fidelities=[space.unit_dim], embedding="sparse", num_submodels=1, seed=seed
        )
        try:
            with own_threads(X.device):
                self._model.fit(progress=False)
        except NUMERICAL_FAILURES as error:
            fall_back(error, "The fit to the reports", "going on with untuned hyperparameters")

    @outside_inference_mode()
    def at_end(self, report: Report) -> float:
        """The report's value, moved by the change that the model expects up to the end."""
        X = self._rows(np.stack([report.x, report.x]), [report.step, np.inf])
        with torch.no_grad(), own_threads(X.device):
            now, end = self._model.posterior(X).mean.flatten().tolist()
        score = np.interp(report.value, self._levels, self._scores) + end - now
        beyond = max(report.value - self._levels[-1], 0)
        return float(np.interp(score, self._scores, self._levels) + beyond)

    def _rows(self, X: np.ndarray, steps: Sequence[float]) -> Tensor:
        fidelities = np.searchsorted(self._steps, steps) / (len(self._steps) - 1)
        return torch.cat([self._space.to_unit(X), self._space.tensor(fidelities[:, None])], 1)
