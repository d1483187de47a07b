"""Rules that share extra replications among points."""

import math
from typing import Any, Protocol

import numpy as np
import torch

from botorch_mambo._arguments import as_floats, check_count


class Allocation(Protocol):
    """Maps each point's mean (lower is better), variance and count to its extra replications."""

    def __call__(
        self, means: np.ndarray, variances: np.ndarray, counts: np.ndarray, budget: int, /
    ) -> Any: ...


def replication_floor(points: int, scale: float) -> int:
    """The paper's `s_i`. It grows as `log² i` because `log i` fails the paper's Assumption 1."""
    return math.ceil(scale * math.log(max(points, 1)) ** 2)


def allocate_ocba(
    means: Any, variances: Any, counts: Any, budget: int, maximize: bool = False
) -> Any:
    """Share `budget` more replications so that the totals come nearest to the OCBA ratios.

    Args:
        means: The sample mean at each point. Like the next two, it may be `n` or `n x 1` values.
        variances: The variance of one replication at each point. Where a point has fewer than
            two replications and this is zero or NaN, the others' pooled variance stands in.
        counts: The replications already made at each point, or one count for all.
        budget: The number of replications to share.
        maximize: Whether the best point has the highest mean.

    Returns:
        Non-negative integers that sum to `budget`: a tensor on the device of `means` if that is
        a tensor, else an array. There are `n` of them, or `n x 1` if `counts` has that shape.

    Raises:
        ValueError: If the shapes do not agree, or a value is out of range.

    Example:
        >>> import torch
        >>> from botorch_mambo import allocate_ocba
        >>> means = torch.tensor([[0.0], [0.2], [3.0]])
        >>> allocate_ocba(means, torch.ones_like(means), 4, 20)
        tensor([10, 10,  0])
    """
    given_counts = as_floats("counts", counts)
    values, spread, made = _checked(means, variances, given_counts)
    check_count("budget", budget, 0)
    unknown = (made < 2) & ~(spread > 0)
    freedom = np.maximum(made[~unknown] - 1, 1)
    spread[unknown] = np.average(spread[~unknown], weights=freedom) if len(freedom) else 1.0
    extra = _fill_toward(_ocba_ratios(-values if maximize else values, spread), made, budget)
    if given_counts.ndim == 2:
        extra = extra[:, None]
    return torch.as_tensor(extra, device=means.device) if torch.is_tensor(means) else extra


def allocate_equally(
    means: np.ndarray, variances: np.ndarray, counts: np.ndarray, budget: int
) -> np.ndarray:
    return _fill_toward(np.ones(len(means)), counts, budget)


def allocate_by_margin(margins: np.ndarray, counts: np.ndarray, budget: int) -> np.ndarray:
    """OCBA's ratios for a front, from how many standard errors settle each point's place.

    As in MOCBA, a point's share is its variance over the square of its gap to the nearest rival.
    """
    return _fill_toward(np.maximum(counts, 1) / np.maximum(margins, 0.5) ** 2, counts, budget)


ALLOCATIONS: dict[str, Allocation] = {"ocba": allocate_ocba, "equal": allocate_equally}


def _flattened(column: np.ndarray) -> np.ndarray:
    return column[:, 0] if column.shape[1:] == (1,) else column


def _checked(
    means: Any, variances: Any, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values = _flattened(as_floats("means", means))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError("`means` must be `n` or `n x 1` finite numbers, one for each point.")
    spread = _flattened(as_floats("variances", variances))
    made = _flattened(counts) if counts.ndim else np.full_like(values, counts)
    for name, array in (("variances", spread), ("counts", made)):
        if array.shape != values.shape:
            raise ValueError(f"`{name}` has shape {array.shape}; give it {values.shape}.")
    if not (np.isfinite(made) & (made >= 0) & (made == made.round())).all():
        raise ValueError("`counts` must be whole numbers, zero or more.")
    if (spread < 0).any() or np.isinf(spread).any() or np.isnan(spread[made > 1]).any():
        raise ValueError("`variances` must be finite and zero or more; NaN needs a count below 2.")
    return values, spread, made


def _ocba_ratios(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    if not variances.any():
        return np.ones(len(means))
    best = int(means.argmin())
    variances = variances / variances.max()
    gaps = means - means[best]
    # Ties get the limit of a vanishing gap.
    gaps = np.maximum(gaps / gaps.max(), 1e-15) if gaps.any() else np.ones(len(means))
    gaps[best] = np.inf
    ratios = variances / gaps**2
    ratios[best] = math.sqrt(variances[best] * (variances / gaps**4).sum())
    return ratios if ratios.any() else variances


def _fill_toward(ratios: np.ndarray, counts: np.ndarray, budget: int) -> np.ndarray:
    """Raise the points that are furthest below their ratio to a common level, in whole numbers."""
    ratios = ratios / ratios.max()
    order = np.flatnonzero(ratios > 1e-100)
    order = order[np.argsort(counts[order] / ratios[order], kind="stable")]
    level = ((budget + counts[order].cumsum()) / ratios[order].cumsum()).min()
    wanted = np.maximum(level * ratios - counts, 0)
    extra = np.floor(wanted).astype(np.int64)
    extra[np.argsort(extra - wanted, kind="stable")[: budget - extra.sum()]] += 1
    return extra
