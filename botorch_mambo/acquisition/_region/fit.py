"""The local GPs of the rows near a centre (step 2)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._region import LEAST_NEAR, NEAR
from botorch_mambo.models._local import LocalGP, Metric, Rows, Warp
from botorch_mambo.models._local.gp import NUGGET, SEEDS, prior_medians

# These noise variances are relative to the variance of the probes' values. A failed call counts as
# an uncertain bad value, so that one moves the search a little and several turn it away.
_FAILURE_VARIANCE = 0.25
_CHANCE_FAILURE_VARIANCE = 10.0  # This applies where calls also fail at random.
_BLANK_VARIANCE = 1e6  # This makes a GP ignore a row at which its outputs were not measured.
_LARGEST_NUGGET = 10.0
_PRIOR_RANGE = 2e3  # This factor is three deviations of a variance's log-normal prior.
_FIRST_SOFTNESS = 4.0  # Under noise it keeps this value, unless `learns_noisy_warp` is set.


def to_array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy()


def output_groups(dataset: Dataset) -> list[np.ndarray]:
    """Which outputs share a GP. The objective has its own."""
    limited = np.arange(1, len(dataset.outputs))
    count = min(len(limited), dataset.settings.most_constraint_models)
    return [np.array([0]), *(np.array_split(limited, count) if count else [])]


def _is_saturated(values: np.ndarray, distances: np.ndarray, beyond: float) -> np.ndarray:
    """Which far rows have levelled off. A Taylor series about the centre cannot describe them."""
    order = distances.argsort(kind="stable")
    nearest = order[~np.isnan(values[order])][:LEAST_NEAR]
    if len(nearest) < LEAST_NEAR or not 0 < distances[nearest[-1]] < np.inf:
        return np.zeros(len(values), dtype=bool)
    relative = np.minimum(distances / max(distances[nearest[-1]], 1), 1e30)
    heights = np.abs(values - values[nearest].min())
    return (relative > beyond) & (heights < relative * np.ptp(values[nearest]))


def _nearest_rows(dataset: Dataset, distances: np.ndarray, dimension: int) -> np.ndarray:
    """The rows to fit, in the order of their arrival."""
    settings, coefficients = dataset.settings, (dimension + 1) * (dimension + 2) // 2
    count = max(settings.least_rows, settings.rows_per_input * dimension)
    count = max(count, min(2 * coefficients, settings.most_rows // 2))
    if not dataset.noise_free.all():  # Every row that is near helps to average the noise.
        count = max(count, int((distances < 2 * NEAR).sum()))
    count = min(count, settings.most_rows, np.isfinite(distances).sum())
    return np.sort(distances.argsort(kind="stable")[:count])


class Hyperparameters(NamedTuple):
    """The start of the next fit. Each GP has a row of log variances, in its outputs' own units."""

    log_variances: Tensor
    softness: float


class OutputModel(NamedTuple):
    """A GP, and for each of its columns the output's number and its warp."""

    gp: LocalGP
    outputs: np.ndarray
    warps: list[Warp]


class LocalFit:
    """GPs of the objective and the outcome constraints, on the rows nearest to a centre.

    Attributes:
        distances: The distance of each of the dataset's rows from the centre, in radii.
        rows: The dataset's rows that the GPs hold.
        is_recent: Which of `rows` are the newest near ones. They set the scale of the values.
        models: The objective's model, then those of the outcome constraints.
        hyperparameters: The values that this fit has improved, from which the next one starts.
    """

    def __init__(
        self,
        dataset: Dataset,
        centre: Tensor,
        metric: Metric,
        start: Hyperparameters | None,
        only: Tensor | None = None,
    ) -> None:
        """With `only`, all other rows count as infinitely far."""
        self.dataset, self.metric, self.settings = dataset, metric, dataset.settings
        self.distances = to_array(metric.squared_norms(dataset.X - centre)) ** 0.5
        if only is not None:
            self.distances[~np.isin(np.arange(len(dataset)), to_array(only))] = np.inf
        saturation = self.settings.saturation_radii
        self.distances[_is_saturated(dataset.objective.means, self.distances, saturation)] = np.inf
        self.rows = _nearest_rows(dataset, self.distances, round(metric.dimension))
        reach = max(NEAR, np.sort(self.distances)[:LEAST_NEAR].max())
        recent = self.rows[self.distances[self.rows] <= reach][-self.settings.recent_rows :]
        self.is_recent = np.isin(self.rows, recent)
        # The fitted slope at the centre is always near zero, so a series about the centre would
        # learn that there are no slopes. It is expanded about the mean of the near rows instead.
        self._origin = dataset.X[self.rows[self.distances[self.rows] <= 2 * reach]].mean(0)
        self._softness = _FIRST_SOFTNESS if start is None else start.softness
        groups = output_groups(dataset)
        starts = [None] * len(groups) if start is None else start.log_variances
        fits = [self._fit(*pair) for pair in zip(groups, starts, strict=True)]
        self.models = [model for model, _ in fits]
        self.hyperparameters = Hyperparameters(torch.stack([v for _, v in fits]), self._softness)

    @property
    def gp(self) -> LocalGP:
        return self.models[0].gp

    @property
    def warp(self) -> Warp:
        return self.models[0].warps[0]

    @property
    def identified_curvature(self) -> float:
        """The rows, as a share of a full quadratic's coefficients; at most 1."""
        return min(1, 2 * len(self.rows) / self.metric.dimension**2)

    def recent_median(self, by_row: Tensor) -> float:
        return float(np.median(to_array(by_row)[self.is_recent]))

    def log_predictive(self, rows: np.ndarray) -> float:
        """The log density of the objective at some of its rows, each predicted by all others."""
        chosen, gp = np.isin(self.rows, rows) & self._is_sound(), self.gp
        precisions, alpha = to_array(gp.precisions)[chosen], to_array(gp.alpha)[chosen, 0]
        slopes = self.warp.slope(self.dataset.objective.means[self.rows][chosen])
        # The density is Student's t with four degrees of freedom, so that no one row decides.
        misfits = 2.5 * np.log1p(alpha**2 / precisions / 4)
        return float((np.log(precisions) / 2 + np.log(slopes) - misfits).sum())

    def _fit(self, outputs: np.ndarray, start: Tensor | None) -> tuple[OutputModel, Tensor]:
        """The GP of these outputs, and its log variances after a few fixed-point updates."""
        is_objective = outputs[0] == 0
        # The variances of a small fit change much with each new row, and an update is cheap there.
        updates = 2 if len(self.rows) <= 3 * self.settings.least_rows else 1
        for _ in range(4 if start is None else updates):
            warps = [self._warp(i) for i in outputs]
            medians = self._prior_medians(outputs, warps)
            log_unit = 2 * float(np.log([warp.unit for warp in warps]).mean())
            variances = medians
            if start is not None:  # After a great change of scale, the old ones mean little.
                variances = (start - log_unit).exp()
                variances = variances.clamp(medians / _PRIOR_RANGE**2, medians * _PRIOR_RANGE)
                variances[NUGGET].clamp_(max=_LARGEST_NUGGET)
            rows = self._rows(outputs, warps, float(variances[NUGGET]))
            gp = LocalGP(rows._replace(Y=rows.Y.nan_to_num()), self.metric, self._origin, variances)
            if rows.Y.isnan().any():
                rows = rows._replace(Y=gp.impute(rows.Y))
                gp = LocalGP(rows, self.metric, self._origin, variances)
            start = gp.update_variances(medians).log() + log_unit
            if is_objective and (self.dataset.noise_free[0] or self.settings.learns_noisy_warp):
                start = start + self._choose_softness(gp, warps[0])
        assert start is not None
        return OutputModel(gp, outputs, warps), start

    def _prior_medians(self, outputs: np.ndarray, warps: list[Warp]) -> Tensor:
        """The priors give the nugget the share of the variance that repeats show to be noise."""
        dataset, shares = self.dataset, []
        medians = prior_medians(self.metric.dimension, dataset.X)
        for i, warp in zip(outputs, warps, strict=True):
            variance, freedom = dataset.noises[i]
            count = max(np.median(dataset.outputs[i].counts[self.rows[self.is_recent]]), 1)
            shares.append(min(variance / count / warp.unit**2, 1) * freedom / (freedom + 4))
        medians *= max(1 - min(shares), 0.02)
        medians[[SEEDS, NUGGET]] += min(shares)
        if dataset.noise_free[outputs].all():
            medians[NUGGET] /= 100
        return medians

    def _is_sound(self) -> np.ndarray:
        """Which rows have a value that is not a penalty, at a point that seldom fails."""
        dataset = self.dataset
        return ((dataset.objective.means <= dataset.ceiling) & ~dataset.is_flaky)[self.rows]

    def _warp(self, i: int) -> Warp:
        """The transform of output `i`, under which its recent values have a deviation of 1."""
        output = self.dataset.outputs[i]
        values = output.means[self.rows]
        usable = self._is_sound() if i == 0 else ~np.isnan(values)
        if not usable.any():
            return Warp(0.0, 1.0)
        recent = values[usable & self.is_recent if (usable & self.is_recent).sum() > 1 else usable]
        lower, median = np.quantile(recent, [0.25, 0.5])
        least = values[usable].min()
        # A limited output's values can agree by chance, so its unit is at least its noise.
        deviation = self.dataset.noises[i].variance ** 0.5 if i > 0 else 0.0
        fallback = max(np.ptp(recent), deviation) or np.ptp(values[usable]) or abs(median) or 1.0
        height = median - least + np.median(np.abs(recent - median))
        warp = Warp(float(median), float(fallback))
        if i == 0 and height > 0:
            # Compression starts above the range of the repeats at any good point, so that rare
            # losses keep their size and the search still minimises the mean.
            good = output.lowest <= median
            reach = float((output.highest - output.lowest)[good].max(initial=0))
            warp = Warp(float(lower + reach), float(height + reach), self._softness)
        return warp.divided_by(max(float(warp(recent).std()), deviation / warp.unit) or 1.0)

    def _choose_softness(self, gp: LocalGP, warp: Warp) -> float:
        """Halve or double the warp's softness, if that raises the likelihood.

        Returns the logarithm of the factor by which the variances must then change.
        """
        if warp.softness == np.inf:
            return 0.0
        options = np.clip(self._softness * np.array([1, 0.5, 2]), *self.settings.softness_range)
        factors = options / self._softness
        sound, columns, jacobians = self._is_sound(), [], []
        values = self.dataset.objective.means[self.rows][sound]
        for factor in factors:
            other, column = replace(warp, softness=warp.softness * factor), gp.rows.Y[:, 0].clone()
            column[torch.as_tensor(sound, device=column.device)] = column.new_tensor(other(values))
            columns.append(column)
            jacobians.append(np.log(other.slope(values)).sum())
        norms = np.log(to_array(gp.squared_norms(torch.stack(columns))) + 1e-300)
        best = np.argmin(len(sound) / 2 * norms - jacobians + 1e-6 * (factors != 1))
        self._softness *= float(factors[best])
        return float(norms[best] - norms[0])

    def _rows(self, outputs: np.ndarray, warps: list[Warp], nugget: float) -> Rows:
        """The warped values of these outputs, and the terms of their noise."""
        dataset, rows, tensor = self.dataset, self.rows, self.dataset.X.new_tensor
        columns = [(dataset.outputs[i], warp) for i, warp in zip(outputs, warps, strict=True)]
        Y = np.stack([warp(output.means[rows]) for output, warp in columns], 1)
        known = [o.known[rows] * warp.slope(o.means[rows]) ** 2 for o, warp in columns]
        known, radii = np.nan_to_num(known).mean(0), self.distances[rows].clip(max=1e9) ** 2
        measured = np.mean(
            [dataset.noises[i].variance / w.unit**2 for i, w in zip(outputs, warps, strict=True)]
        )
        counts = np.maximum(columns[0][0].counts[rows], 1)
        if outputs[0] == 0:
            failed = ~self._is_sound()
            by_chance = np.isnan(Y[:, 0]) & ~dataset.is_flaky[rows] & dataset.fails_by_chance
            # A failure counts as one deviation worse than the worst recent value.
            Y[failed] = 1 + Y[self.is_recent & ~failed].max(initial=0)
            doubts = np.where(by_chance, _CHANCE_FAILURE_VARIANCE, _FAILURE_VARIANCE)
            known += np.where(failed, doubts * np.maximum(radii, 1) ** 2, 0)
            heights = (Y[:, 0] - Y[self.is_recent].min(initial=0)).clip(0) ** 2
            heights /= np.mean(heights[self.is_recent]) + 1
        else:
            missing = np.isnan(Y).all(1)
            known[missing] += _BLANK_VARIANCE
            Y[missing], heights = 0, radii**2
            # Values that happen to agree must not make an outcome constraint look certain.
            if any(output.has_ties for output, _ in columns):
                known = np.maximum(known, measured / counts)
        # Repeats average out the noise, but not what the series leaves unexplained.
        left = 1 - (1 - 1 / counts) * min(1, 2 * measured / nugget)
        terms = np.stack([left, left * heights, radii**3])
        seeds = dataset.seed_shares(rows)
        return Rows(dataset.X[rows], tensor(Y), tensor(known), tensor(terms), tensor(seeds))
