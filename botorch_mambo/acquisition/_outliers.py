"""Values that would mislead a model: extreme magnitudes, glitches and penalties."""

from typing import NamedTuple

import numpy as np

from botorch_mambo.acquisition._dataset import Output, unit_of

LARGEST = 1e140  # Its square is finite.
PENALTY_GAP = 1e3
_GLITCH_DEVIATIONS = 12
_LEAST_LEVELS = 6


class Glitch(NamedTuple):
    """A call whose value lies `excess` away from the other values at its point."""

    call: int
    excess: float


def in_units(values: np.ndarray, unit: float | np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return (values / unit).clip(-LARGEST, LARGEST)


def find_glitch(rows: np.ndarray, values: np.ndarray) -> Glitch | None:
    """The one call that its repeats contradict. If there are several, they count as noise."""
    output = Output.of(rows, values)
    row = int(np.where(output.counts >= 3, output.squares, 0).argmax())
    calls = np.flatnonzero((rows == row) & ~np.isnan(values))
    if len(calls) < 3:
        return None
    call = calls[np.abs(values[calls] - output.means[row]).argmax()]
    rest = values[calls[calls != call]]
    # Noise can be far larger at bad points, and must not excuse a value that is too good.
    others = output.means <= (np.nanmedian(output.means) if values[call] < rest.mean() else np.inf)
    others[row] = False
    squares = output.squares[others].sum() + np.square(rest - rest.mean()).sum()
    variance = squares / (output.freedom[others].sum() + len(rest) - 1)
    excess = float(values[call] - rest.mean())
    # Where values are often equal, as counts are, one that differs is nothing special.
    is_common = (values == values[call]).sum() > 1
    lone = excess**2 > _GLITCH_DEVIATIONS**2 * variance and not is_common
    return Glitch(int(call), excess) if lone else None


def cleaned(rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float, Glitch | None]:
    """The values in their unit, with a glitch replaced by the mean of its point's other values."""
    unit = unit_of(values)
    values = in_units(values, unit)
    if (glitch := find_glitch(rows, values)) is not None:
        values[glitch.call] -= glitch.excess
    return values, unit, glitch


def ceiling_of(values: np.ndarray, spread_out: np.ndarray) -> float:
    """The highest value that is not a penalty, far beyond the whole range of those below it.

    The gap is sought among the calls in the mask `spread_out`, which the search did not choose, and
    the next few if those are too alike. The best values of a converging search have large gaps too.
    """
    valid = ~np.isnan(values)
    levels, values = np.unique(values[valid & spread_out]), values[valid]
    if not len(values):
        return np.inf
    if len(levels) < _LEAST_LEVELS:
        distinct, first = np.unique(values, return_index=True)
        levels = np.union1d(levels, distinct[first.argsort()[:_LEAST_LEVELS]])
    heights = levels - levels[0]
    is_gap = heights[1:] / PENALTY_GAP > heights[:-1]
    # Two values can lie close together by chance.
    is_gap[: max(len(levels) // 5, min(2, len(levels) - 2), 1)] = False
    top = levels[is_gap.argmax()] if is_gap.any() else levels[-1]
    return float(values[(values - top) / PENALTY_GAP <= top - values.min()].max())
