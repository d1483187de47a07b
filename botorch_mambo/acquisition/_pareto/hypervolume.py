"""BoTorch's hypervolume and non-dominated sorting, for arrays in which lower is better."""

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions.non_dominated import (
    FastNondominatedPartitioning,
)
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from botorch.utils.multi_objective.pareto import is_non_dominated


def non_dominated(Y: np.ndarray) -> np.ndarray:
    """The numbers of the rows on the front. Of equal rows, the first stands for all."""
    return np.flatnonzero(is_non_dominated(torch.from_numpy(-Y)).numpy())


def inferred_reference(front: np.ndarray) -> np.ndarray:
    return -infer_reference_point(torch.from_numpy(-front)).numpy()


def _partitioning(Y: np.ndarray, reference: np.ndarray) -> FastNondominatedPartitioning:
    return FastNondominatedPartitioning(torch.from_numpy(-reference), torch.from_numpy(-Y))


def hypervolume(Y: np.ndarray, reference: np.ndarray) -> float:
    return float(_partitioning(Y, reference).compute_hypervolume())


def greedy_subset(
    candidates: np.ndarray, taken: np.ndarray, reference: np.ndarray, count: int
) -> list[int]:
    """Up to `count` candidates, each adding most to the hypervolume of those before and `taken`."""
    partitioning, gainers = _partitioning(taken, reference), torch.from_numpy(-candidates)
    chosen: list[int] = []
    while len(chosen) < min(count, len(candidates)):
        lower, upper = partitioning.get_hypercell_bounds()
        gains = (gainers[:, None].minimum(upper) - lower).clamp_min(0).prod(-1).sum(-1)
        if not gains.max() > 0:
            break
        chosen.append(int(gains.argmax()))
        partitioning.update(gainers[chosen[-1:]])
    return chosen


def margins(Y: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """For each row, the standard errors that part it from joining the front, or from leaving it."""
    front = non_dominated(Y)
    spreads = np.hypot(errors[:, None], errors[front]).clip(1e-150)
    # Negative where a row of the front is better in every objective.
    leads = ((Y[front] - Y[:, None]) / spreads).max(-1)
    leads[front, np.arange(len(front))] = np.inf
    return np.abs(leads.min(1)).clip(max=1e6)
