"""The parts of the search for a front, each against an independent reference."""

import numpy as np
import pytest
import torch
from botorch.utils.multi_objective.hypervolume import Hypervolume

from botorch_mambo.acquisition._allocation import allocate_by_margin
from botorch_mambo.acquisition._pareto.hypervolume import greedy_subset, hypervolume, margins
from botorch_mambo.acquisition._pareto.objectives import scalarise
from botorch_mambo.acquisition._pareto.search import offsets_of
from botorch_mambo.loop._results.front_measurement import shrunk


def on_sphere(n, m):
    Y = np.abs(np.random.default_rng(m).normal(size=(n, m)))
    return Y / np.linalg.norm(Y, axis=1, keepdims=True)


def exact_volume(Y, reference):
    return Hypervolume(torch.from_numpy(-reference)).compute(torch.from_numpy(-Y))


@pytest.mark.parametrize("m", [2, 3, 4])
def test_each_greedy_choice_gains_nearly_the_most_exact_hypervolume(m):
    units = 10.0 ** np.arange(m)
    Y, reference = on_sphere(16, m) * units, 1.1 * units
    taken, candidates = Y[:2], Y[2:]
    for choice in greedy_subset(candidates, taken, reference, 4):
        before = exact_volume(taken, reference)
        gains = [exact_volume(np.vstack([taken, y]), reference) - before for y in candidates]
        assert gains[choice] > 0.9 * max(gains)
        taken = np.vstack([taken, candidates[choice]])
    assert len(taken) == 6
    assert hypervolume(taken, reference) == pytest.approx(exact_volume(taken, reference))


def test_points_that_add_nothing_are_not_chosen():
    Y = np.array([[0.5, 0.5], [0.6, 0.6], [0.5, 0.5], [0.1, 2.0]])
    assert greedy_subset(Y, Y[:0], np.ones(2), 4) == [0]


def test_replications_go_to_the_points_whose_place_is_in_doubt():
    # The second and third are a toss-up. The first and fourth are surely on, and the last is off.
    Y = np.array([[0.0, 3.0], [1.0, 1.0], [1.05, 1.05], [3.0, 0.0], [3.0, 3.0]])
    doubts = margins(Y, np.full(Y.shape, 0.1))
    assert doubts[2] == pytest.approx(0.05 / np.hypot(0.1, 0.1))
    assert doubts[0] == pytest.approx(1 / np.hypot(0.1, 0.1))
    assert allocate_by_margin(doubts, np.ones(5, dtype=int), 10).tolist() == [0, 5, 5, 0, 0]


@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_the_regions_spread_over_convex_and_concave_fronts(power):
    first = np.linspace(0, 1, 501)
    front = np.stack([first, (1 - first**power) ** (1 / power)], 1) - 1
    places = [np.subtract(*front[scalarise(front, each).argmin()]) for each in offsets_of(2)]
    assert abs(places[0]) < 0.01 and places[1] < -0.6 and places[2] > 0.6
    assert places[1] <= places[4] < -0.2 and 0.2 < places[3] <= places[2]


@pytest.mark.parametrize("error", [0.02, 0.3])
def test_shrunk_means_shed_the_luck_of_selection_and_cover_the_truth(error):
    rng, shape = np.random.default_rng(0), (25, 400)
    fresh, lucky = rng.normal(0, 0.1, shape), rng.normal(-0.2, error, shape)
    means, sems = shrunk(fresh, np.full(shape, 0.1), lucky, np.full(shape, 0.02))
    assert abs(means.mean()) < 0.005 and (np.abs(means) < 2 * sems).mean() > 0.93
    assert means.std() < (0.05 if error < 0.1 else 0.1)
