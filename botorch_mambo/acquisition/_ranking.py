"""The one ranking: the best estimate of every output at the points that could be the answer."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from botorch_mambo.acquisition._dataset import Dataset, Output
from botorch_mambo.acquisition._region import NEAR
from botorch_mambo.acquisition._region.fit import LocalFit, to_array

SELECTION = 1.5  # A model's error is larger at the point that the model chose.
_MOST_JUDGED = 120
_SAFE = 0.95
_EVENT_NEIGHBOURS = 8
_COLUMNS = ("rows", "means", "sems", "feasibility", "near")


def probability_within(limits: np.ndarray, means: np.ndarray, sems: np.ndarray) -> np.ndarray:
    """The probability that all of the `... x k` true means lie within the `2 x k` limits."""
    with np.errstate(over="ignore"):
        low, high = ((end - means) / np.maximum(sems, 1e-300) for end in limits)
    exact = (limits[0] <= means) & (means <= limits[1])
    return np.nan_to_num(np.where(sems > 0, ndtr(high) - ndtr(low), exact)).prod(-1)


@dataclass(frozen=True)
class Ranking:
    """Rows of the dataset, best first.

    Attributes:
        means, sems: `rows x outputs`.
        feasibility: The probability that the outcome constraints hold.
        near: Which rows lie in the region. The others are estimated from their own values alone.
        noises: For each output, the variance of one call near the best point.
    """

    rows: np.ndarray
    means: np.ndarray
    sems: np.ndarray
    feasibility: np.ndarray
    near: np.ndarray
    noises: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def at(self, places: np.ndarray) -> "Ranking":
        return replace(self, **{name: getattr(self, name)[places] for name in _COLUMNS})

    def among(self, rows: Tensor) -> "Ranking":
        """The ranking of only those rows of the dataset that are in this mask."""
        return self.at(np.flatnonzero(to_array(rows)[self.rows]))

    def merged(self, other: "Ranking", chosen: np.ndarray) -> "Ranking":
        """Take the entries of `other`, which has the same rows, where the mask `chosen` is set."""
        columns = {name: getattr(self, name).copy() for name in _COLUMNS}
        for name, column in columns.items():
            column[chosen] = getattr(other, name)[chosen]
        return replace(self, **columns)


def rank_by_sample_mean(dataset: Dataset) -> Ranking:
    """The paper's ranking. Points whose sample means meet the limits come first."""
    rows, outputs = np.flatnonzero(dataset.eligible), dataset.outputs
    noises = np.array([output.pooled.variance for output in outputs])
    means = np.stack([output.means[rows] for output in outputs], 1)
    counts = np.stack([output.counts[rows] for output in outputs], 1)
    variances = np.tile(noises, (len(rows), 1))
    variances[:, 0] = dataset.objective.variances(noises[0], shrink=False)[rows]
    if not (dataset.objective.freedom.any() or dataset.deterministic):
        variances[:, 0] = np.nan
    sems = np.sqrt(variances / np.maximum(counts, 1))
    feasibility = probability_within(dataset.limits, means[:, 1:], sems[:, 1:])
    ranking = Ranking(rows, means, sems, feasibility, np.zeros(len(rows), dtype=bool), noises)
    violation = np.nan_to_num(dataset.violations(means[:, 1:]), nan=np.inf).sum(1)
    return ranking.at(np.lexsort([means[:, 0], violation]))


def rank_by_model(fit: LocalFit) -> Ranking:
    """Sort by whether a point is flaky, then by its feasibility, and then by `mean + sem`."""
    dataset = fit.dataset
    ranking = judge(fit, fit.rows[:0] if dataset.noise_free.all() else _worth_judging(fit))
    bounds, is_flaky = ranking.means[:, 0] + ranking.sems[:, 0], dataset.is_flaky[ranking.rows]
    return ranking.at(np.lexsort([bounds, shortfalls(dataset, ranking), is_flaky]))


def judge(fit: LocalFit, places: np.ndarray) -> Ranking:
    """Estimate the eligible rows, unsorted. The model estimates only `fit.rows[places]`."""
    dataset, noises = fit.dataset, _noises(fit)
    rows, outputs = np.flatnonzero(dataset.eligible), dataset.outputs
    means = np.stack([output.means[rows] for output in outputs], 1)
    errors = [
        np.maximum(noise / np.maximum(output.counts[rows], 1), output.known[rows])
        for output, noise in zip(outputs, noises, strict=True)
    ]
    sems = np.sqrt(np.stack(errors, 1))
    for i, output in enumerate(dataset.limited, 1):
        if output.is_event and not dataset.noise_free[i]:
            rates, calls = _event_rates(dataset, output)
            means[:, i], sems[:, i] = rates[rows], np.sqrt(noises[i] / calls[rows].clip(1))
    # The lowest of n noisy means is too low by about √(2 log n) standard errors.
    means[:, 0] += np.sqrt(2 * np.log(len(rows) + 1)) * sems[:, 0]
    if len(places):
        judged, exact = np.searchsorted(rows, fit.rows[places]), dataset.noise_free
        modelled, modelled_sems = _estimates(fit, places)
        modelled[:, [not output.counts.any() for output in outputs]] = np.nan
        means[judged] = np.where(exact, means[judged], modelled)
        sems[judged] = np.where(exact, 0, modelled_sems)
    feasibility = probability_within(dataset.limits, means[:, 1:], SELECTION * sems[:, 1:])
    return Ranking(rows, means, sems, feasibility, fit.distances[rows] < NEAR, noises)


def _event_rates(dataset: Dataset, output: Output) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean pooled with its neighbours', and the number of calls that this is worth."""
    nearest = dataset.neighbours(_EVENT_NEIGHBOURS)
    totals = np.nan_to_num(output.means) * output.counts
    borrowed = output.counts[nearest].sum(1)
    rates = (totals + totals[nearest].sum(1)) / (output.counts + borrowed).clip(1)
    # Neighbours are not repeats, so each of their calls counts as a quarter of one.
    return np.where(output.counts > 0, rates, np.nan), output.counts + borrowed / 4


def shortfalls(dataset: Dataset, ranking: Ranking) -> np.ndarray:
    """A sort key: 0 for the rows most likely to meet the limits, and more for worse misses."""
    if not dataset.limited or not len(ranking):
        return np.zeros(len(ranking))
    feasibility = ranking.feasibility
    spreads = [np.nanstd(o.means) if o.counts.any() else 0 for o in dataset.limited]
    beyond = dataset.violations(ranking.means[:, 1:]) / np.where(spreads, spreads, 1)
    safe = (feasibility >= _SAFE * min(feasibility.max() / 0.99, 1)) & (feasibility > 0.2)
    return np.where(safe, 0, 2 - feasibility + np.nan_to_num(beyond, nan=1e9).sum(1))


def _noises(fit: LocalFit) -> np.ndarray:
    """Each output's noise variance, from repeats, or without any from the GP's nugget."""
    dataset, noises = fit.dataset, []
    for gp, outputs, warps in fit.models:
        # A limit's GP gives a huge `known` variance to the rows at which it was not measured.
        counts = gp.noise.new_tensor(sum(dataset.outputs[i].counts[fit.rows] for i in outputs))
        is_blank = (counts == 0) & bool(outputs[0] > 0)
        unexplained = fit.recent_median(gp.noise.where(~is_blank, gp.noise - gp.rows.known))
        for i, warp in zip(outputs, warps, strict=True):
            variance, freedom = dataset.noises[i]
            known = freedom or dataset.noise_free[i]
            noises.append(variance if known else max(variance, unexplained * warp.unit**2))
    return np.array(noises)


def _worth_judging(fit: LocalFit) -> np.ndarray:
    """The places in `fit.rows` of the near points that look best, and of the nearest."""
    dataset, distances = fit.dataset, fit.distances[fit.rows]
    places = np.flatnonzero(dataset.eligible[fit.rows] & (distances < NEAR))
    keys = to_array(fit.gp.fitted[:, 0]), dataset.objective.means[fit.rows], distances
    best = [places[key[places].argsort(kind="stable")[: _MOST_JUDGED // 3]] for key in keys]
    return np.unique(np.concatenate(best))


def _estimates(fit: LocalFit, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each output's mean and standard error at `fit.rows[places]`.

    What a GP takes for noise may be the objective's own roughness, which only a point's own values
    reveal. They are trusted as far as repeats show that noise does not explain it.
    """
    means, sems, index = [], [], torch.as_tensor(places, device=fit.dataset.X.device)
    for gp, outputs, warps in fit.models:
        variance = to_array(gp.marginals(gp.rows.X[index])[1])
        fitted, noise = to_array(gp.fitted[index]), to_array(gp.noise[index])
        residuals = noise[:, None] * to_array(gp.alpha[index])
        for column, (i, warp) in enumerate(zip(outputs, warps, strict=True)):
            most = fit.dataset.noises[i].most / warp.unit**2
            rough = np.maximum(noise - to_array(gp.rows.known[index]) - most, 0)
            trust = np.minimum(rough / noise, 1)
            means.append(warp.invert(fitted[:, column] + trust * residuals[:, column]))
            scaled = variance * float(gp.error_scales[column]) ** 2
            error = (1 - trust) ** 2 * scaled + (1 - trust) * rough
            sems.append(np.sqrt(error) / warp.slope(means[-1]))
    return np.stack(means, 1), np.stack(sems, 1)


def estimates_at(fit: LocalFit, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Each output's mean and standard error at a point that has no values of its own."""
    means, sems = [], []
    for gp, _, warps in fit.models:
        mean, variance = (to_array(each[0]) for each in gp.marginals(x[None]))
        for warp, warped, scale in zip(warps, mean, to_array(gp.error_scales), strict=True):
            means.append(warp.invert(warped))
            sems.append(SELECTION * scale * variance**0.5 / warp.slope(means[-1]))
    return np.array(means), np.array(sems)
