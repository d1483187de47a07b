"""The objective's mean at another point than the answer."""

from collections.abc import Callable

import numpy as np
from botorch.models.model import Model

from botorch_mambo.acquisition._dataset import BORROWED_FREEDOM, Noise
from botorch_mambo.acquisition._ranking import SELECTION
from botorch_mambo.loop._results.evidence import Evidence
from botorch_mambo.loop._results.measurement import Estimate, sample_estimate, widening

_SELF_SUFFICIENT = 3  # This many calls tell their own noise.


def mean_at(
    x: np.ndarray, evidence: Evidence, answer_sem: float, local_model: Callable[[], Model]
) -> Estimate:
    """From the calls at `x`, or from the models if it has none. It is in the user's units."""
    row, unit = evidence.row_of(x), abs(evidence.scale)
    if row is None and not evidence.box.contains(x):
        raise ValueError("`x` is outside `bounds` and has no calls; pass a point inside them.")
    if row is not None and not evidence.output.counts[row]:
        raise ValueError("Every call at `x` failed, so it has no mean; pass another point.")
    if row is None:
        mean, sem = _predicted(x, evidence, local_model())
    else:
        mean, sem = _observed(row, evidence, answer_sem / unit)
    return Estimate(evidence.scale * mean, unit * sem)


def _observed(row: int, evidence: Evidence, answer_sem: float) -> Estimate:
    calls = (evidence.rows == row) & ~np.isnan(evidence.losses)
    losses, sems, count = evidence.losses[calls], evidence.sems[calls], int(calls.sum())
    mean, sem = sample_estimate(losses, sems)
    if not np.isnan(sems).any():
        return Estimate(mean, sem)
    if answer_sem == 0 and not evidence.output.squares.any():
        return Estimate(mean, 0.0)
    if count >= _SELF_SUFFICIENT:
        sem *= widening(count - 1)
    if count < _SELF_SUFFICIENT or not sem:
        sem = sample_estimate(losses, sems, _noise_at_level(row, evidence)).sem
    return Estimate(mean, float(sem))


def _noise_at_level(row: int, evidence: Evidence) -> Noise:
    """From the repeats at the other points whose means are closest, as noise follows the mean."""
    output = evidence.output
    is_alike = evidence.is_sound == evidence.is_sound[row]
    rows = np.setdiff1d(np.flatnonzero((output.freedom > 0) & is_alike), row)
    rows = rows[np.abs(output.means[rows] - output.means[row]).argsort(kind="stable")]
    freedom = np.diff(output.freedom[rows].cumsum().clip(max=BORROWED_FREEDOM), prepend=0)
    squares = freedom @ (output.squares[rows] / output.freedom[rows])
    return Noise(float(squares / max(freedom.sum(), 1)), float(freedom.sum()))


def _predicted(x: np.ndarray, evidence: Evidence, local_model: Model) -> Estimate:
    """The two models, weighted by their precisions. Their disagreement adds to the error."""
    (mean,), ((variance,),) = evidence.moments(local_model, x[None])
    means, sems = np.transpose([(mean, variance**0.5), evidence.additive.predict(x)])
    variances = np.square(SELECTION * sems) + 1e-300
    weights = variances[::-1] / variances.sum()
    mean = weights @ means
    return Estimate(float(mean), float(weights @ (variances + np.square(means - mean))) ** 0.5)
