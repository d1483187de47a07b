"""Where in the order of the calls there seems to be a jump that no input explains.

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
_WILD_SPREAD = 6.0  # The repeats of a point are suspicious at this multiple of the usual spread.
_ROUNDING = 1e-6
_PLAUSIBLE = 4.0  # Splits whose squared score is within this of the best fit about as well.


def suspected_change(fit: LocalFit, is_added: np.ndarray, first: int) -> np.ndarray | None:
    """A mask of the calls before a jump that the model sees after call number `first`."""
    numbers, starts = np.arange(len(is_added)), _calls_in(fit, first, len(is_added))
    added = [is_added] if is_added[first:].any() and not is_added.all() else []
    coarse = [numbers < starts[-count] for count in _FRESH_CALLS if count <= len(starts)]
    if not added + coarse or _scores(fit, added + coarse).max() < _SUSPICIOUS_SCORE:
        return None
    return _latest_plausible(fit, added + [numbers < start for start in starts])


def contradicting_repeat(
    fit: LocalFit, is_added: np.ndarray, first: int
) -> tuple[int, np.ndarray] | None:
    """A row whose repeats differ far more than others do, and the calls before that change.

    The model takes such repeats for noise, and then sees no jump.
    """
    dataset, numbers = fit.dataset, np.arange(len(is_added))
    rows = dataset.call_rows
    began, ended = np.unique(rows, return_index=True)[1], np.zeros(len(dataset), dtype=int)
    np.maximum.at(ended, rows, numbers)
    is_mixed = is_added[began] & ~is_added[ended]
    for output in dataset.outputs:
        variances = output.squares / np.maximum(output.freedom, 1)
        is_open = (began >= first) & (ended > began + 1) & ~is_added[ended] & dataset.eligible
        row = int((variances * is_open).argmax())
        is_other = (output.freedom > 0) & ~is_mixed & (np.arange(len(dataset)) != row)
        if not is_open[row] or (is_other.sum() < 2 and not is_mixed[row]):
            continue
        usual = np.median(variances[is_other]) if is_other.any() else 0.0
        if variances[row] <= max(_WILD_SPREAD**2 * usual, (_ROUNDING * output.means[row]) ** 2):
            continue
        if is_mixed[row]:
            return row, is_added
        starts = np.union1d(_calls_in(fit, began[row], ended[row]), ended[row])
        return row, _latest_plausible(fit, [numbers < start for start in starts])
    return None


def _calls_in(fit: LocalFit, after: int, before: int) -> np.ndarray:
    """The last calls between two numbers that are at the fit's rows."""
    numbers = np.arange(after + 1, before)
    return numbers[np.isin(fit.dataset.call_rows[numbers], fit.rows)][-_FRESH_CALLS[-1] :]


def _latest_plausible(fit: LocalFit, splits: list[np.ndarray]) -> np.ndarray:
    """To lose a few fresh calls costs less than to keep a stale one."""
    squares = _scores(fit, splits) ** 2
    plausible = np.flatnonzero(squares >= squares.max() - _PLAUSIBLE)
    return max((splits[i] for i in plausible), key=np.sum)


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
