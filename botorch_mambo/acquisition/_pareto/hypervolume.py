"""BoTorch's hypervolume and non-dominated sorting, for arrays in which lower is better."""

from functools import cache, reduce

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from botorch.utils.multi_objective.pareto import is_non_dominated
from botorch.utils.sampling import sample_hypersphere

_DIRECTIONS = 1024  # for each dimension of the front


def non_dominated(Y: np.ndarray) -> np.ndarray:
    """The numbers of the rows on the front. Of equal rows, the first stands for all."""
    return np.flatnonzero(is_non_dominated(torch.from_numpy(-Y)).numpy())


def inferred_reference(front: np.ndarray) -> np.ndarray:
    sizes = np.abs(front).max(0)
    units = np.where(sizes, sizes, 1)  # BoTorch's margin has a floor in absolute terms.
    return -infer_reference_point(torch.from_numpy(-front / units)).numpy() * units


def hypervolume(Y: np.ndarray, reference: np.ndarray) -> float:
    partitioning = DominatedPartitioning(torch.from_numpy(-reference), torch.from_numpy(-Y))
    return float(partitioning.compute_hypervolume())


@cache
def _directions(m: int) -> np.ndarray:
    count, cpu = _DIRECTIONS * (m - 1), torch.device("cpu")
    return sample_hypersphere(m, count, True, 0, cpu, torch.double).abs().numpy() + 1e-12


def greedy_subset(
    candidates: np.ndarray, taken: np.ndarray, reference: np.ndarray, count: int
) -> list[int]:
    """Up to `count` candidates, each adding most to the hypervolume of those before and `taken`.

    Gains are averaged over rays from the reference (Golovin and Zhang, arXiv 2006.04655). With four
    objectives, a new box decomposition for each choice would take minutes.
    """
    depths = (reference - np.vstack([candidates, taken])).clip(0)
    depths /= depths.max(0, initial=1e-300)
    pairs = zip(depths.T, _directions(len(reference)).T, strict=True)
    volumes = reduce(np.minimum, (np.outer(d, 1 / along) for d, along in pairs)) ** len(reference)
    volumes, covered = volumes[: len(candidates)], volumes[len(candidates) :].max(0, initial=0)
    chosen: list[int] = []
    while len(chosen) < count and (gains := (volumes - covered).clip(0).sum(1)).any():
        chosen.append(int(gains.argmax()))
        covered = np.maximum(covered, volumes[chosen[-1]])
    return chosen


def margins(Y: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """For each row, the standard errors that part it from joining the front, or from leaving it."""
    front = non_dominated(Y)
    spreads = np.hypot(errors[:, None], errors[front]).clip(1e-150)
    gaps = (Y[front] - Y[:, None]) / spreads
    to_join, to_leave = -gaps.max(-1).min(1), (-gaps).max(-1)
    to_leave[front, np.arange(len(front))] = np.inf
    to_join[front] = to_leave.min(0)
    return to_join.clip(0, 1e6)
