"""Rover path planning (after Wang et al., 2018), on an obstacle field of our own."""

import warnings

import numpy as np
from scipy.interpolate import splev, splprep
from torch import Tensor

from benchmarks.problems.base import Problem

START, GOAL = np.array([0.05, 0.05]), np.array([0.95, 0.95])
_HALF_SIDE = 0.025


def obstacles() -> np.ndarray:
    """The centres of 113 squares, clear of the start and the goal."""
    centres = np.random.default_rng(60).random((200, 2))
    clear = np.minimum(*(np.abs(centres - end).max(1) for end in (START, GOAL))) > 0.08
    return centres[clear][:113]


def path_cost(waypoints: np.ndarray, centres: np.ndarray) -> float:
    # The spline needs distinct neighbours, and waypoints can meet in a corner of the box.
    waypoints = waypoints + 1e-7 * np.arange(len(waypoints))[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        path = np.array(splev(np.linspace(0, 1, 1000), splprep(waypoints.T, k=3)[0])).T
    near = [np.abs(path[:, i, None] - centres[:, i]) < _HALF_SIDE for i in (0, 1)]
    blocked = (near[0] & near[1]).any(1) | ((path < 0) | (path > 1)).any(1)
    rate = 0.05 + 20 * blocked
    travel = np.linalg.norm(np.diff(path, axis=0), axis=1) @ (rate[1:] + rate[:-1]) / 2
    return float(travel + 10 * (np.abs(path[0] - START).sum() + np.abs(path[-1] - GOAL).sum()))


def rover(seed: int) -> Problem:
    """30 waypoints in `[-0.1, 1.1]²`, with noise of 0.1 on the cost."""
    centres, rng = obstacles(), np.random.default_rng(seed)

    def cost(x: Tensor) -> float:
        return path_cost(1.2 * x.cpu().numpy().reshape(-1, 2) - 0.1, centres)

    return Problem(60, 60, lambda x: cost(x) + 0.1 * rng.normal(), cost)
