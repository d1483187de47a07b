"""The local GPs of the rows near a centre."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._region import LEAST_NEAR, NEAR
from botorch_mambo.models._local import LocalGP, Metric, Rows, Warp
from botorch_mambo.models._local.gp import NUGGET, SEEDS, prior_medians

# Variances, in those of the probes' values.
_FAILURE = 0.25  # A failure is a doubtful bad value: one nudges the search, and many turn it.
_MISHAP = 10.0  # a failure that may be mere chance
_MISSING = 1e6
_FURTHEST = 2e3  # from a prior's median: three of its deviations


def to_array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy()


def output_groups(dataset: Dataset) -> list[np.ndarray]:
    """Which outputs share a GP. The objective has its own."""
    limited = np.arange(1, len(dataset.outputs))
    count = min(len(limited), dataset.settings.most_constraint_models)
    return [np.array([0]), *(np.array_split(limited, count) if count else [])]


def _is_saturated(values: np.ndarray, distances: np.ndarray, beyond: float) -> np.ndarray:
    """Far rows that have risen less than linearly. No series about the centre can describe them."""
    order = distances.argsort(kind="stable")
    nearest = order[~np.isnan(values[order])][:LEAST_NEAR]
    if len(nearest) < LEAST_NEAR or not 0 < distances[nearest[-1]] < np.inf:
        return np.zeros(len(values), dtype=bool)
    relative = np.minimum(distances / max(distances[nearest[-1]], 1), 1e30)
    heights = np.abs(values - values[nearest].min())
    return (relative > beyond) & (heights < relative * np.ptp(values[nearest]))


class Hyperparameters(NamedTuple):
    """What one fit hands to the next: log variances for each GP, in the outputs' own units."""

    log_variances: Tensor
    softness: float


class OutputModel(NamedTuple):
    """A GP, and for each of its columns the output's number and its warp."""

    gp: LocalGP
    outputs: np.ndarray
    warps: list[Warp]


class LocalFit:
    """
    Attributes:
        distances: Of all the dataset's rows from the centre, in radii.
        rows: Those that the GPs hold.
        is_recent: Which of these are the newest near ones.
        models: The objective's, then those of the outcome constraints.
        hyperparameters: Improved by this fit, for the next.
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
        self.distances[
            _is_saturated(dataset.objective.means, self.distances, self.settings.saturation_radii)
        ] = np.inf
        d, nearest = round(metric.dimension), self.distances.argsort(kind="stable")
        count = max(
            self.settings.least_rows,
            self.settings.rows_per_input * d,
            min((d + 1) * (d + 2), self.settings.most_rows // 2),
        )
        if not dataset.noise_free.all():  # Every row that is near helps to average the noise.
            count = max(count, int((self.distances < 2 * NEAR).sum()))
        self.rows = np.sort(
            nearest[: min(count, self.settings.most_rows, np.isfinite(self.distances).sum())]
        )
        reach = max(NEAR, self.distances[nearest[:LEAST_NEAR]].max())
        recent = self.rows[self.distances[self.rows] <= reach][-self.settings.recent_rows :]
        self.is_recent = np.isin(self.rows, recent)
        # About the centre, where the fitted slope is always zero, no slope would be expected.
        self._origin = dataset.X[self.rows[self.distances[self.rows] <= 2 * reach]].mean(0)
        self._softness = 4.0 if start is None else start.softness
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

    def typical(self, by_row: Tensor) -> float:
        return float(np.median(to_array(by_row)[self.is_recent]))

    def log_predictive(self, rows: np.ndarray) -> float:
        """The log density of the objective at some of its rows, each predicted by all others."""
        chosen, gp = np.isin(self.rows, rows) & self._is_sound(), self.gp
        precisions, alpha = to_array(gp.precisions)[chosen], to_array(gp.alpha)[chosen, 0]
        slopes = self.warp.slope(self.dataset.objective.means[self.rows][chosen])
        # Student's t with four degrees of freedom, so that no one row decides.
        misfits = 2.5 * np.log1p(alpha**2 / precisions / 4)
        return float((np.log(precisions) / 2 + np.log(slopes) - misfits).sum())

    def _fit(self, outputs: np.ndarray, start: Tensor | None) -> tuple[OutputModel, Tensor]:
        is_objective = outputs[0] == 0
        # Few rows change much with each round, and are quick to fit.
        for _ in range(
            4 if start is None else 1 + (len(self.rows) <= 3 * self.settings.least_rows)
        ):
            warps = [self._warp(i) for i in outputs]
            medians = self._prior_medians(outputs, warps)
            log_unit = 2 * float(np.log([warp.unit for warp in warps]).mean())
            variances = medians
            if start is not None:  # After a great change of scale, the old ones mean little.
                variances = (
                    (start - log_unit).exp().clamp(medians / _FURTHEST**2, medians * _FURTHEST)
                )
                variances[NUGGET].clamp_(max=_MISHAP)
            rows = self._rows(outputs, warps, float(variances[NUGGET]))
            gp = LocalGP(rows._replace(Y=rows.Y.nan_to_num()), self.metric, self._origin, variances)
            if rows.Y.isnan().any():
                gp = LocalGP(
                    rows._replace(Y=gp.completed(rows.Y)), self.metric, self._origin, variances
                )
            start = gp.improved(medians).log() + log_unit
            if is_objective:
                start = start + self._choose_softness(gp, warps[0])
        assert start is not None
        return OutputModel(gp, outputs, warps), start

    def _prior_medians(self, outputs: np.ndarray, warps: list[Warp]) -> Tensor:
        """The signal's share of the values' variance is what repeats do not show to be noise."""
        dataset, shares = self.dataset, []
        medians = prior_medians(self.metric.dimension, dataset.X)
        for i, warp in zip(outputs, warps, strict=True):
            variance, freedom = dataset.noises[i]
            count = max(np.median(dataset.outputs[i].counts[self.rows[self.is_recent]]), 1)
            shares.append(min(variance / count / warp.unit**2, 1) * freedom / (freedom + 4))
        medians *= max(1 - min(shares), 0.02)
        medians[[SEEDS, NUGGET]] += min(shares)
        medians[NUGGET] /= 100 if dataset.noise_free[outputs].all() else 1
        return medians

    def _is_sound(self) -> np.ndarray:
        """Which rows have a value of the objective that is no penalty and no fluke."""
        dataset = self.dataset
        return ((dataset.objective.means <= dataset.ceiling) & ~dataset.is_flaky)[self.rows]

    def _warp(self, i: int) -> Warp:
        """It gives the recent values a deviation of 1."""
        output = self.dataset.outputs[i]
        values = output.means[self.rows]
        usable = self._is_sound() if i == 0 else ~np.isnan(values)
        if not usable.any():
            return Warp(0.0, 1.0)
        recent = values[usable & self.is_recent if (usable & self.is_recent).sum() > 1 else usable]
        lower, median = np.quantile(recent, [0.25, 0.5])
        least = values[usable].min()
        spread = max(np.ptp(recent), self.dataset.noises[i].variance ** 0.5 * (i > 0))
        fallback = spread or np.ptp(values[usable]) or abs(median) or 1.0
        height = median - least + np.median(np.abs(recent - median))
        warp = Warp(float(median), float(fallback))
        if i == 0 and height > 0:
            # Above what noise has given at a good point, so that rare losses keep their size.
            good = output.lowest <= median
            reach = float((output.highest - output.lowest)[good].max(initial=0))
            warp = Warp(float(lower + reach), float(height + reach), self._softness)
        noise = self.dataset.noises[i].variance ** 0.5 / warp.unit * (i > 0)
        return warp.divided_by(max(float(warp(recent).std()), noise) or 1.0)

    def _choose_softness(self, gp: LocalGP, warp: Warp) -> float:
        """Halve or double it if that is likelier. Returns the log factor on the variances."""
        if warp.softness == np.inf:
            return 0.0
        factors = (
            np.clip(self._softness * np.array([1, 0.5, 2]), *self.settings.softness_range)
            / self._softness
        )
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
            Y[failed] = 1 + Y[self.is_recent & ~failed].max(initial=0)
            known += failed * np.where(by_chance, _MISHAP, _FAILURE) * np.maximum(radii, 1) ** 2
            heights = (Y[:, 0] - Y[self.is_recent].min(initial=0)).clip(0) ** 2
            heights /= np.mean(heights[self.is_recent]) + 1
        else:
            missing = np.isnan(Y).all(1)
            known += _MISSING * missing
            # Values that happen to agree must not make an outcome constraint look certain.
            is_event = any(output.has_ties for output, _ in columns)
            known, Y[missing], heights = (
                np.maximum(known, is_event * measured / counts),
                0,
                radii**2,
            )
        # Repeats average out the noise, but not what the series leaves unexplained.
        left = 1 - (1 - 1 / counts) * min(1, 2 * measured / nugget)
        terms = np.stack([left, left * heights, radii**3])
        seeds = dataset.seed_shares(rows)
        return Rows(dataset.X[rows], tensor(Y), tensor(known), tensor(terms), tensor(seeds))
