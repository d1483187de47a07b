"""The search among switches and options, and its margin from the bounds."""

from collections import Counter

import numpy as np
import pytest
import torch

from botorch_mambo import Choice, MamBO
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._region.step import step
from botorch_mambo.models._local import Metric
from tests.acquisition.test_step import cube, dataset_of
from tests.helpers import points, run


def test_a_narrow_region_can_step_by_a_whole_switch():
    centre = torch.zeros(40, dtype=torch.double)
    X = torch.cat([centre[None], torch.eye(40, dtype=torch.double)[:12]])
    fit = LocalFit(
        dataset_of(X, X[:, 1:].sum(1) - 5 * X[:, 0]), centre, Metric.aligned(centre + 0.1), None
    )
    assert step(fit, cube(40, steps=1.0), centre, sweeps=0.05)[0] == 1


def test_a_point_stops_short_of_a_bound_until_it_is_next_to_it():
    start, far = torch.tensor([0.2, 0.6, 0.005]).double(), torch.tensor([[-1.0, 2, -1]]).double()
    found = cube(3).short_of_bounds(far, start, 0.5).clamp(0, 1)
    assert found[0].tolist() == pytest.approx([0.1, 0.8, 0])


@pytest.mark.slow
def test_the_best_of_many_options_is_found_mostly_by_single_changes():
    costs, regrets, strategies = points(8, 6).numpy(), [], Counter()
    for seed in range(3):
        result = run(
            lambda p: sum(costs[i, p[f"c{i}"]] for i in range(8)),
            {f"c{i}": Choice(*range(6)) for i in range(8)},
            90,
            seed=seed,
        )
        regrets.append(result.mean - costs.min(1).sum())
        calls = result.history.to_frame()
        strategies.update(calls["strategy"][: calls["value"].idxmin() + 1].dropna())
    assert np.median(regrets) < 0.05 and strategies.most_common(1)[0][0] == "changes"


@pytest.mark.slow
def test_settings_follow_an_input_that_is_given_anew_at_each_ask():
    def loss(p):
        return (p["heat"] - 0.1 - 0.8 * p["humidity"]) ** 2

    medians = []
    for seed in range(3):
        loop, losses = MamBO(dict.fromkeys(["heat", "humidity"], (0, 1)), seed=seed), []
        for humidity in np.random.default_rng(seed).random(30):
            for request in loop.ask(fixed={"humidity": humidity}):
                loop.tell(request, [loss(request.x)] * request.replications)
                losses.append(loss(request.x))
        medians.append(np.median(losses[-10:]))
    assert np.median(medians) < 0.004  # Leaving `heat` at a half would give 0.04.


def test_a_deterministic_design_keeps_within_the_first_step_of_a_start_in_a_corner():
    loop = MamBO([(0, 500)] * 2, seed=1, x0=[500, 0], initial_step=3, deterministic=True)
    assert np.abs([request.x - [500, 0] for request in loop.ask(8)]).max() <= 3
