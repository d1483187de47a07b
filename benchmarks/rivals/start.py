"""The starting points that every method shares, and the record that a rival keeps."""

import numpy as np
import torch
from torch import Tensor

from benchmarks.trial import Trial
from botorch_mambo import MamBO


def starting_points(trial: Trial) -> Tensor:
    loop, points = MamBO(trial.bounds, seed=trial.seed), []
    for request in loop.ask(min(4 + 2 * trial.dim, 30)):
        points.append(request.x)
    return torch.stack(points)


class Record:
    """The points and values so far, from the starting points on."""

    def __init__(self, trial: Trial, start: Tensor | None = None) -> None:
        self.trial = trial
        self.X, self.y = trial.bounds[:0], trial.bounds[0, :0]
        self.evaluate(starting_points(trial) if start is None else start)

    def evaluate(self, X: Tensor) -> Tensor:
        """The values of as many of the points as the budget allows."""
        X = X[: self.trial.remaining]
        values = torch.cat([self.trial.observe(x) for x in X])
        self.X, self.y = torch.cat([self.X, X]), torch.cat([self.y, values])
        return values

    @property
    def lowest(self) -> Tensor:
        return self.X[self.y.argmin()]

    @property
    def gains(self) -> Tensor:
        """The values, negated and standardised."""
        return (self.y.mean() - self.y) / self.y.std().clamp_min(1e-12)


def best_start(trial: Trial) -> None:
    """The truly best starting point, which no optimiser could know."""
    points = starting_points(trial)
    trial.calls = trial.budget
    trial.recommend(points[np.argmin([trial.true_score(x) for x in points])])
