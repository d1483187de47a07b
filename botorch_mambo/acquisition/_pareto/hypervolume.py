"""BoTorch's hypervolume and non-dominated sorting, for arrays in which lower is better."""

from functools import cache, reduce

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from botorch.utils.multi_objective.pareto import is_non_dominated
from botorch.utils.sampling import sample_hypersphere

_DIRECTIONS = 1024  # This many rays are drawn for each dimension of the front.


def non_dominated(Y: np.ndarray) -> np.ndarray:
    """The positions of the rows that no other dominates. Of equal rows, only the first is kept."""
    return np.flatnonzero(is_non_dominated(torch.from_numpy(-Y)).numpy())


def inferred_reference(front: np.ndarray) -> np.ndarray:
    """A point a tenth of the front's extent beyond its worst values."""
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


def ray_volumes(Y: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The volume that each row dominates along each of many rays from the reference: `n x rays`.

    The hypervolume of a set of rows is proportional to the sum, over the rays, of its largest entry
    (Golovin and Zhang, arXiv 2006.04655). With four objectives, an exact box decomposition for each
    choice of a point would take minutes.
    """
    depths = (reference - Y).clip(0)
    depths /= depths.max(0, initial=1e-300)
    pairs = zip(depths.T, _directions(len(reference)).T, strict=True)
    return reduce(np.minimum, (np.outer(d, 1 / along) for d, along in pairs)) ** len(reference)


def greedy_subset(
    candidates: np.ndarray, taken: np.ndarray, reference: np.ndarray, count: int
) -> list[int]:
    """Up to `count` candidates, each adding most hypervolume to `taken` and the earlier choices."""
    volumes = ray_volumes(np.vstack([candidates, taken]), reference)
    volumes, covered = volumes[: len(candidates)], volumes[len(candidates) :].max(0, initial=0)
    chosen: list[int] = []
    while len(chosen) < count and (gains := (volumes - covered).clip(0).sum(1)).any():
        chosen.append(int(gains.argmax()))
        covered = np.maximum(covered, volumes[chosen[-1]])
    return chosen


def margins(Y: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """How many standard errors each row is from joining the front, or from leaving it."""
    front = non_dominated(Y)
    spreads = np.hypot(errors[:, None], errors[front]).clip(1e-150)
    gaps = (Y[front] - Y[:, None]) / spreads
    to_join, to_leave = -gaps.max(-1).min(1), (-gaps).max(-1)
    to_leave[front, np.arange(len(front))] = np.inf
    to_join[front] = to_leave.min(0)
    return to_join.clip(0, 1e6)
