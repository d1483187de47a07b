"""The points near a centre, their GPs, and what those say of the points."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_mambo.acquisition._evidence import Evidence, Noise, Output
from botorch_mambo.acquisition._local.geometry import Geometry
from botorch_mambo.acquisition._local.gp import Learning, LocalGP, Rows
from botorch_mambo.acquisition._local.levels import Levels

NEAR = 2.0  # in probe distances
_FARTHEST = 10.0
_MOST_ROWS = 500
_ROWS_PER_INPUT = 10
_LEAST_ROWS = 60
_RECENT = 24
_MOST_LIMIT_MODELS = 3
_FAILURE_VARIANCE = 0.25
_MISHAP = 10.0  # the variance of a failure that may be mere chance


def to_array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().double().numpy()


def limit_groups(count: int) -> list[np.ndarray]:
    """Which limited outputs share a GP. A few GPs serve any number of them."""
    return np.array_split(np.arange(count), min(count, _MOST_LIMIT_MODELS)) if count else []


def _most_noise(measured: Noise, scale: Levels) -> float:
    """The largest variance that repeats leave plausible, in a GP's units."""
    return measured.variance / scale.unit**2 * (2 + 8 / max(measured.freedom, 1) ** 0.5)


class Fitted(NamedTuple):
    """A GP of some outputs, with the scale and the measured noise of each."""

    gp: LocalGP
    levels: list[Levels]
    noises: list[Noise]
    learning: Learning


class Neighbourhood:
    """
    Attributes:
        distances: Of all the evidence's rows from the centre, in probe distances.
        rows: Those that the GPs hold: the near ones, or the newest of them, and the next nearest.
        recent: The newest near rows, which set the scale of the values.
        is_recent: Which of `rows` those are.
        models: The objective's, then those of the limited outputs.
    """

    def __init__(
        self,
        evidence: Evidence,
        centre: Tensor,
        geometry: Geometry,
        learning: list[Learning],
        steps: int,
    ) -> None:
        self.evidence, self.geometry = evidence, geometry
        self.distances = distances = to_array(geometry.distances(evidence.X - centre))
        nearest = distances.argsort(kind="stable")
        wanted = min(max(_LEAST_ROWS, _ROWS_PER_INPUT * len(centre)), _MOST_ROWS)
        near = np.union1d(np.flatnonzero(distances < NEAR), nearest[:6])
        others = nearest[len(near) : wanted]
        self.rows = np.union1d(near[-_MOST_ROWS:], others[distances[others] < _FARTHEST])
        self.recent = near[-_RECENT:]
        self.is_recent = np.isin(self.rows, self.recent)
        objective = evidence.objective
        self.models = [
            self._fit(
                [objective], [Levels.of(objective, self.rows, self.recent)], learning[0], steps
            )
        ]
        for group, start in zip(limit_groups(len(evidence.limited)), learning[1:], strict=True):
            outputs = [evidence.limited[i] for i in group]
            levels = [Levels.linear(output.means[self.rows]) for output in outputs]
            self.models.append(self._fit(outputs, levels, start, steps))

    def _fit(
        self, outputs: list[Output], levels: list[Levels], learning: Learning, steps: int
    ) -> Fitted:
        evidence, rows, tensor = self.evidence, self.rows, self.evidence.X.new_tensor
        far = self.distances[rows].clip(max=_FARTHEST) ** 2
        pairs = list(zip(outputs, levels, strict=True))
        Y = np.stack([scale(output.means[rows]) for output, scale in pairs], 1)
        known = [
            output.known[rows] * scale.slope(output.means[rows]) ** 2 for output, scale in pairs
        ]
        extra = np.nan_to_num(known).mean(0)
        if outputs[0] is evidence.objective:
            # A failure or a penalty is a doubtful bad value: one nudges the search, many turn it.
            flaky, lost = evidence.is_flaky[rows], np.isnan(Y[:, 0])
            failed = lost | flaky | (Y[:, 0] >= levels[0].top)
            Y[failed] = 1 + Y[self.is_recent & ~failed].max(initial=0)
            doubt = np.where(lost & ~flaky & evidence.fails_by_chance, _MISHAP, _FAILURE_VARIANCE)
            extra += failed * doubt * np.maximum(far, 1) ** 2
        else:
            extra += 1e4 * np.isnan(Y).all(1)
        good = np.flatnonzero(evidence.objective.lowest <= self._typical_value())
        noises = [output.noise(good) for output in outputs]
        averaged = np.mean([n.variance / s.unit**2 for n, s in zip(noises, levels, strict=True)])
        data = Rows(
            evidence.X[rows],
            tensor(np.nan_to_num(Y)),
            tensor(extra),
            min(2 * float(averaged), 1e30),
            tensor(1 - 1 / np.maximum(outputs[0].counts[rows], 1)),
            tensor(far),
            tensor(evidence.stream_shares(rows)),
        )
        for _ in range(max(steps, 1)):
            gp = LocalGP(data, self.geometry, learning.logs)
            learning = learning.after(gp.gradient.nan_to_num(0, 0, 0)) if steps else learning
        return Fitted(gp, levels, noises, learning)

    def _typical_value(self) -> float:
        values = self.evidence.objective.means[self.recent]
        values = values[~np.isnan(values)]
        return float(np.quantile(values, 0.75)) if len(values) else np.inf

    def expected(self) -> np.ndarray:
        """The objective at each row, as the other rows predict it."""
        gp, (levels,), *_ = self.models[0]
        return levels.invert(to_array(gp.rows.Y[:, 0] - gp.misses[:, 0]))

    def scatter(self) -> float:
        """The mean square by which the objective's values miss its GP at the better near rows."""
        gp, (levels,), *_ = self.models[0]
        fitted = levels.invert(to_array(gp.fitted[:, 0]))
        values = self.evidence.objective.means[self.rows]
        sound, expected = ~np.isnan(values) & (levels(values) < levels.top), self.expected()
        good = expected <= np.quantile(fitted[self.is_recent], 0.75)
        # A little further out the GP allows for more error, which can hide a rare loss.
        fair = expected <= np.quantile(values[sound] if sound.any() else 0, 0.75)
        chosen = sound & (good | (fair & (self.distances[self.rows] < _FARTHEST / 2)))
        misses = (values - fitted)[chosen]
        return float(np.square(misses).sum() / max(len(misses), 1))

    def roughness(self, count: int) -> float:
        """How far the GP misses the newest near values, in its units; 0 if noise may be the cause.

        It is 0 too if the GP explains most of their spread, and under limits, where the lowest
        value need not be a good one.
        """
        gp, (levels,), (measured,), _ = self.models[0]
        usable = self.evidence.eligible[self.rows] & (self.distances[self.rows] < NEAR)
        places = np.flatnonzero(usable)[-max(count, _RECENT) :]
        knows_noise = measured.variance > 0 or self.evidence.objective.is_noise_free
        if len(places) < _RECENT // 3 or not knows_noise or self.evidence.limited:
            return 0.0
        values, misses = to_array(torch.cat([gp.rows.Y, gp.misses], 1))[places].T
        error, noise = np.mean(misses**2), _most_noise(measured, levels)
        return float(error**0.5 * (error > max(values.var() / 2, noise)))

    def lowest_point(self) -> tuple[Tensor, float]:
        """Of those that may be the answer, with its value in the GP's units."""
        allowed = self.evidence.eligible[self.rows] & (self.distances[self.rows] < _FARTHEST)
        values = np.where(allowed, to_array(self.models[0].gp.rows.Y[:, 0]), np.inf)
        return self.evidence.X[self.rows[values.argmin()]], values.min()

    def surprises(self) -> np.ndarray:
        """By how many deviations the other rows miss each row's value."""
        gp = self.models[0].gp
        return to_array(gp.alpha[:, 0] / gp.precision.sqrt())

    def estimates(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each output's mean and standard error at `rows[places]`, as `places x outputs` arrays.

        What a GP takes for noise may be the objective's own roughness, which only a point's own
        values reveal. They are trusted as far as repeats show that noise does not explain it.
        """
        means, sems, index = [], [], torch.as_tensor(places, device=self.evidence.X.device)
        for gp, levels, noises, _ in self.models:
            doubt, single = to_array(gp.variance(gp.rows.X[index])), to_array(gp.single[index])
            fitted, noise = to_array(gp.fitted[index]), to_array(gp.noise[index])
            residuals = noise[:, None] * to_array(gp.alpha[index])
            for i, (scale, measured) in enumerate(zip(levels, noises, strict=True)):
                rough = np.maximum(single - _most_noise(measured, scale), 0) * (
                    measured.freedom > 0
                )
                trust = np.minimum(rough / noise, 1)
                means.append(scale.invert(fitted[:, i] + trust * residuals[:, i]))
                error = (1 - trust) ** 2 * doubt + (1 - trust) * rough
                sems.append(np.sqrt(error) / scale.slope(means[-1]))
        return np.stack(means, 1), np.stack(sems, 1)
