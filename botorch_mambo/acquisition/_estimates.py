"""The best estimate of every output at the points that could be the answer."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from botorch_mambo.acquisition._evidence import Evidence
from botorch_mambo.acquisition._local.neighbourhood import NEAR, Neighbourhood, to_array

_MOST_JUDGED = 120
_SAFE = 0.95
SELECTION = 1.5  # A model's error is larger at the point that the model chose.


def chance_within(limits: np.ndarray, means: np.ndarray, sems: np.ndarray) -> np.ndarray:
    """The probability that all of the `... x k` means lie within the `2 x k` limits."""
    with np.errstate(over="ignore"):
        low, high = ((end - means) / np.maximum(sems, 1e-300) for end in limits)
    exact = (limits[0] <= means) & (means <= limits[1])
    return np.nan_to_num(np.where(sems > 0, ndtr(high) - ndtr(low), exact)).prod(-1)


@dataclass(frozen=True)
class Estimates:
    """Rows of the evidence, best first.

    Attributes:
        means, sems: `rows x outputs`, with the objective first.
        chances: That the limits hold.
        near: Whether the local GPs had a say. Other points are judged by their own values.
        variances: Of one call of each output near the best point.
    """

    rows: np.ndarray
    means: np.ndarray
    sems: np.ndarray
    chances: np.ndarray
    near: np.ndarray
    variances: np.ndarray


def estimate(evidence: Evidence, around: Neighbourhood) -> Estimates:
    outputs, rows = [evidence.objective, *evidence.limited], np.flatnonzero(evidence.eligible)
    variances = _variances(around)
    means = np.stack([output.means[rows] for output in outputs], 1)
    errors = [
        np.maximum(v / np.maximum(o.counts, 1), o.known)
        for o, v in zip(outputs, variances, strict=True)
    ]
    sems = np.sqrt(np.stack(errors, 1)[rows])
    # The lowest of many noisy means owes about this many standard errors to luck.
    means[:, 0] += np.sqrt(2 * np.log(len(rows) + 1)) * sems[:, 0]
    places = _worth_judging(evidence, around)
    if len(places):
        judged, exact = (
            np.searchsorted(rows, around.rows[places]),
            [o.is_noise_free for o in outputs],
        )
        modelled, modelled_sems = around.estimates(places)
        means[judged] = np.where(exact, means[judged], modelled)
        sems[judged] = np.where(exact, 0, modelled_sems)
    near = around.distances[rows] < NEAR
    chances = chance_within(evidence.limits, means[:, 1:], SELECTION * sems[:, 1:])
    order = _order(evidence, rows, means, sems, chances)
    return Estimates(rows[order], means[order], sems[order], chances[order], near[order], variances)


def _variances(around: Neighbourhood) -> np.ndarray:
    """From repeats, or without any from what the GPs leave unexplained."""
    return np.array(
        [
            noise.variance if noise.freedom else float(gp.single.median()) * scale.unit**2
            for gp, levels, noises, _ in around.models
            for scale, noise in zip(levels, noises, strict=True)
        ]
    )


def _worth_judging(evidence: Evidence, around: Neighbourhood) -> np.ndarray:
    """Places in `around.rows`: the near points that look best, and the nearest."""
    rows, distances = around.rows, around.distances[around.rows]
    places = np.flatnonzero(evidence.eligible[rows] & (distances < NEAR))
    keys = to_array(around.models[0].gp.fitted[:, 0]), evidence.objective.means[rows], distances
    best = [places[key[places].argsort(kind="stable")[: _MOST_JUDGED // 3]] for key in keys]
    return np.unique(np.concatenate(best))


def _order(
    evidence: Evidence, rows: np.ndarray, means: np.ndarray, sems: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """Points that mostly work, then those likely to meet the limits, then the surely low."""
    shortfall = np.zeros(len(rows))
    if evidence.limited and len(rows):
        values = means[:, 1:]
        beyond = np.maximum(evidence.limits[0] - values, values - evidence.limits[1]).clip(0)
        spreads = np.array([np.nanstd(output.means) or 1.0 for output in evidence.limited])
        miss = np.nan_to_num(beyond / spreads, nan=1e9).sum(1)
        safe = (chances >= _SAFE * min(chances.max() / 0.99, 1)) & (chances > 0.2)
        shortfall = np.where(safe, 0, 2 - chances + miss)
    return np.lexsort([means[:, 0] + sems[:, 0], shortfall, evidence.is_flaky[rows]])
