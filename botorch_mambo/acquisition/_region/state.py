"""The state of a trust region, and its bookkeeping of progress."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self, SupportsFloat

import torch
from torch import Tensor

from botorch_mambo.acquisition._region import NEAR
from botorch_mambo.acquisition._region.fit import Hyperparameters, LocalFit
from botorch_mambo.acquisition._settings import SearchSettings
from botorch_mambo.models._local import Metric
from botorch_mambo.models._local.gp import PRIORS

MOST_PENDING = 2000  # Beyond this many, points that never returned are forgotten.


def matches(points: Tensor, pending: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Which of the points were pending, and which of the pending ones they are."""
    close = torch.cdist(points, pending, compute_mode="donot_use_mm_for_euclid_dist") <= tolerance
    return close.any(1), close.any(0)


@dataclass
class State:
    """Its tensors are replaced and never changed, so a shallow copy is a snapshot.

    Attributes:
        centre: The best guess of this basin's optimum.
        anchor: Where the centre was about a sweep ago.
        pending: The points that the region has proposed and whose values have not arrived.
        own: The dataset's rows of those whose values have arrived.
        level, earlier: The objective at the region's best point, now and a sweep ago.
        gain: How much the level falls in a sweep.
        progress: `min(1, r², gain / s)`, where the centre moves `r` radii in a sweep and `s` is the
            deviation of the recent values. It rises at once and falls slowly.
        streak: The sum of the recent changes of the log width, while all have had the same sign.
        dip: The row about which the region is shrinking, or -1.
        age: The number of values that the region has used since it last restarted.
        seen: The number of the dataset's rows that it has looked at.
        asked, probed: The number of points that it has proposed, and of probes among them.
        centred: The value of `asked` when the centre was last proposed.
    """

    centre: Tensor
    anchor: Tensor
    metric: Metric
    pending: Tensor
    own: Tensor
    seed: int
    settings: SearchSettings
    hyperparameters: Hyperparameters | None = None
    unit: float = 1.0
    level: float = math.inf
    earlier: float = math.inf
    gain: float = 0.0
    progress: float = 1.0
    streak: float = 0.0
    dip: int = -1
    age: int = 0
    seen: int = 0
    asked: int = 0
    probed: int = 0
    centred: int = 0

    @classmethod
    def at(cls, centre: Tensor, metric: Metric, seed: int, settings: SearchSettings) -> Self:
        seed %= 2**63  # It is stored as an int64.
        return cls(centre, centre, metric, centre[None][:0], centre[:0], seed, settings)

    @property
    def sweep(self) -> float:
        """The number of probes over which progress is judged. They suffice to measure a slope."""
        return min(max(self.metric.dimension, 4), self.settings.most_rows / 2)

    @property
    def centre_every(self) -> float:
        return min(max(2, self.metric.dimension / 2), self.settings.centre_every)

    @property
    def widest_under_noise(self) -> float:
        """Wide probes average noise best, but a wall or a kink biases them, so this bound falls."""
        sweeps = 1 + self.age / self.sweep
        return self.settings.noisy_width * sweeps**-self.settings.width_decay

    @property
    def is_slow(self) -> bool:
        return self.progress < self.settings.slow_progress

    def move(self, centre: Tensor, metric: Metric) -> None:
        self.centre, self.anchor, self.metric, self.hyperparameters = centre, centre, metric, None
        self.level = self.earlier = math.inf
        self.gain, self.progress, self.streak, self.age = 0.0, 1.0, 0.0, 0

    def record_step(
        self, centre: Tensor, level: float | None, arrived: int, fit: LocalFit
    ) -> tuple[Tensor, float]:
        """Returns how far the centre moves in a sweep, and the progress that this step shows."""
        sweeps, self.age = min(1, arrived / self.sweep), self.age + arrived
        # The anchor starts at the centre, so at first it shows only a part of the progress.
        shown = 1 - math.exp(-self.age / self.sweep)
        path = (centre - self.anchor) / shown**0.5
        if level is not None:
            earlier = level if self.earlier == math.inf else self.earlier
            change = earlier - level
            # Under limits a rise counts as a gain too, since it may be needed to become feasible.
            self.gain = (abs(change) if fit.dataset.limited else max(change, 0)) / shown
            self.level, self.earlier = level, earlier - sweeps * change
        progress = min(1, float(fit.metric.squared_norms(path)), self.gain / fit.warp.unit)
        fading = math.exp(-arrived / max(self.settings.recent_rows, self.asked / 2))
        self.progress = max(progress, self.progress * fading)
        self.centre, self.anchor = centre, self.anchor.lerp(centre, sweeps)
        return path, progress

    def record_growth(self, wanted: float, sweeps: float) -> float:
        """This round's change of the log width. It speeds up while the width stays far off."""
        rate = min(self.settings.largest_growth, 2 * sweeps)
        change = rate * min(max(wanted, -1), 1)
        if abs(wanted) < 1:
            self.streak = 0.0
        else:
            self.streak = change + self.streak if change * self.streak > 0 else change
        return change * min(max(abs(self.streak), 1), self.settings.fastest_growth / rate)

    def branch(self, seed: int) -> Self:
        """A new region with this one's centre and shape, to which all rows are new."""
        state = self.at(self.centre, self.metric, seed, self.settings)
        state.hyperparameters = self.hyperparameters
        return state

    def shift(self, change: SupportsFloat) -> None:
        """Add this to the remembered levels, so that it does not count as a gain or a loss."""
        self.level, self.earlier = self.level + float(change), self.earlier + float(change)

    def convert(self, unit: float) -> None:
        """Express the remembered values in the dataset's new unit of the objective."""
        factor, self.unit = self.unit / unit, unit
        for name in ("level", "earlier", "gain"):
            setattr(self, name, getattr(self, name) * factor)
        if self.hyperparameters is not None:
            logs = self.hyperparameters.log_variances.clone()
            logs[0] += 2 * math.log(factor)
            self.hyperparameters = self.hyperparameters._replace(log_variances=logs)

    def own_rows(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Match the new rows with the pending points, which a user may have rounded a little."""
        new, pending = X[self.seen :] - self.centre, self.pending - self.centre
        return matches(self.metric.whiten(new), self.metric.whiten(pending), tolerance=0.02)

    def take(self, X: Tensor) -> int:
        """Mark the new rows as seen. Returns how many are the region's own or lie near it."""
        own, answered = self.own_rows(X)
        self.own = torch.cat([self.own, self.seen + own.nonzero()[:, 0]])
        self.own = self.own[-self.settings.most_rows :]
        own |= self.metric.squared_norms(X[self.seen :] - self.centre) < NEAR**2
        self.pending, self.seen = self.pending[~answered], len(X)
        return int(own.sum())

    def to_tensors(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values |= vars(Metric(self.metric.lengths, self.metric.axes))
        values |= {} if self.hyperparameters is None else self.hyperparameters._asdict()
        return {
            name: torch.as_tensor(value, dtype=torch.long if type(value) is int else torch.double)
            for name, value in values.items()
            if value is not None and name not in ("metric", "hyperparameters", "settings")
        }

    @classmethod
    def from_tensors(
        cls, tensors: Mapping[str, Tensor], device: torch.device, settings: SearchSettings
    ) -> Self:
        values: dict[str, Any] = {
            name: each.to(device, copy=True) if each.ndim else each.item()
            for name, each in tensors.items()
        }
        values["metric"] = Metric(values["lengths"], values.get("axes"))
        values |= {"hyperparameters": None, "settings": settings}
        # The variances of another version's kernel are learned afresh.
        if "softness" in values and values["log_variances"].shape[1] == len(PRIORS):
            values["hyperparameters"] = Hyperparameters(values["log_variances"], values["softness"])
        return cls(**{field.name: values[field.name] for field in fields(cls)})
