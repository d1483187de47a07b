"""The starting points that every method shares, and the record that a rival keeps.

They include our first three points on the box's diagonal, but not those that we may add beyond.
"""

import torch
from torch import Tensor

from benchmarks.trial import Trial
from botorch_mambo import MamBO


def starting_points(trial: Trial) -> Tensor:
    size = min(4 + 2 * trial.dim, 30)
    requests = MamBO(**trial.declared_space(), seed=trial.seed).ask(size)
    return torch.stack([trial.in_cube(request.x) for request in requests])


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
