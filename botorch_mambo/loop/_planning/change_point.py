"""Where in the order of the calls the local model sees a jump that no input explains.

For each way to split the calls into old and fresh, let `s` hold the share of each row's calls that
are old. The generalised least squares estimate of a jump is `sᵀK⁻¹y / sᵀK⁻¹s`, and its standard
score is `sᵀK⁻¹y / √(sᵀK⁻¹s)`.
"""

import numpy as np

from botorch_mambo.acquisition._dataset import Output
from botorch_mambo.acquisition._region.fit import LocalFit, to_array

_SUSPICIOUS_SCORE = 4.0  # tuned
_LEAST_JUMP = 3.0  # in standard deviations of one call; a smaller one could not be proved
_FRESH_CALLS = 3, 4, 6, 9, 14, 21, 32, 48, 72  # The splits that every plan tries leave these fresh.
_PLAUSIBLE = 4.0  # Splits whose squared score is within this of the best fit about as well.


def suspected_change(fit: LocalFit, is_added: np.ndarray, first: int) -> np.ndarray | None:
    """A mask of the calls before a suspected change, which is not before call number `first`."""
    numbers = np.arange(fit.dataset.calls)
    held = numbers[np.isin(fit.dataset.call_rows, fit.rows) & (numbers > first)]
    unchecked = [is_added] if is_added[first:].any() and not is_added.all() else []

    def splits(starts: np.ndarray) -> list[np.ndarray]:
        return [*unchecked, *(numbers < start for start in starts)]

    coarse = splits(held[[-count for count in _FRESH_CALLS if count <= len(held)]])
    if not coarse or _scores(fit, coarse).max() < _SUSPICIOUS_SCORE:
        return None
    fine = splits(held[-_FRESH_CALLS[-1] :])
    squares = _scores(fit, fine) ** 2
    # To lose a few fresh calls costs less than to keep a stale one, so take the latest good split.
    good = [fine[i] for i in np.flatnonzero(squares >= squares.max() - _PLAUSIBLE)]
    return max(good, key=np.sum)


def _scores(fit: LocalFit, splits: list[np.ndarray]) -> np.ndarray:
    """Each split's largest absolute score over the outputs. A jump within the noise has 0."""
    rows, n = fit.dataset.call_rows, len(fit.dataset)
    counts = np.bincount(rows, minlength=n)[fit.rows]
    shares = np.stack([np.bincount(rows, is_old, n)[fit.rows] / counts for is_old in splits])
    scores = np.zeros(len(splits))
    for gp, outputs, warps in fit.models:
        columns = gp.alpha.new_tensor(shares)
        precisions = to_array(gp.squared_norms(columns)).clip(1e-300)
        for i, warp, sums in zip(outputs, warps, to_array(columns @ gp.alpha).T, strict=True):
            noise = _deviations(fit.dataset.outputs[i], fit.rows, shares) / warp.unit
            is_large = np.abs(sums) > _LEAST_JUMP * noise * precisions
            scores = np.maximum(scores, np.where(is_large, np.abs(sums) / precisions**0.5, 0))
    return scores


def _deviations(output: Output, rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each split, the typical noise of the rows whose repeats all lie on one side of it."""
    repeated = output.freedom[rows] > 0
    variances = output.squares[rows][repeated] / output.freedom[rows][repeated]
    typical = (variances[(each == 0) | (each == 1)] for each in shares[:, repeated])
    return np.sqrt([np.sort(each)[(len(each) - 1) // 2] if len(each) else 0 for each in typical])
