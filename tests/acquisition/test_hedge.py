"""The aggregate's weight beside the local model, and its part in the step and the answer."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.acquisition._hedge import Hedge, averaged, stacking_sums
from botorch_mambo.acquisition._ranking import rank_by_sample_mean
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._region.step import step
from botorch_mambo.models._local import Metric, Warp
from botorch_mambo.models._view import ModelView
from tests.acquisition.test_step import cube, dataset_of
from tests.helpers import points

MIDDLE = torch.full((2,), 0.5, dtype=torch.double)


def fit_of(X, values):
    return LocalFit(dataset_of(X, values), MIDDLE, Metric.aligned(0.4 * MIDDLE), None)


def hedge_of(function, weight):
    """An aggregate that believes in `function`."""
    model = SimpleNamespace(mean=lambda X: -function(X), nugget=MIDDLE[0])
    return Hedge(model, Warp(0.0, 1.0), 1.0, weight)


def ranking_of(fit, deviation):
    return replace(rank_by_sample_mean(fit.dataset), noises=np.array([deviation**2]))


def bowl_at(x):
    return lambda X: (X - x).square().sum(1)


def test_added_residuals_are_those_of_conditioning_without_each_row():
    X, noise = points(26, 3), torch.full((6, 1), 0.01, dtype=torch.double)
    Y = (5 * X).sin().sum(1, keepdim=True)
    view, expected = ModelView(AggregatedEmbeddedGP(X[:20], Y[:20], seed=0).fit()), []
    for i in range(20, 26):
        others = [j for j in range(20, 26) if j != i]
        without = ModelView(view.with_data(X[others], Y[others], noise[1:]))
        expected.append(float(Y[i] - without.mean(X[[i]])))
    found = ModelView(view.with_data(X[20:], Y[20:], noise)).added_residuals()
    assert found.tolist() == pytest.approx(expected, abs=1e-6)


def test_the_weight_is_the_least_squares_mixture_of_the_two_residuals():
    X = 0.3 + 0.4 * points(30, 2)
    values = bowl_at(0.5)(X) + 0.1 * points(30, seed=2)
    fit, rows = fit_of(X, values), np.arange(30)
    predicted = (values + 0.1 * points(30, seed=3) - 0.05).numpy()
    local = fit.gp.leave_one_out_residuals[:, 0].numpy()
    aggregate, grid = fit.warp(values.numpy()) - fit.warp(predicted), np.linspace(0, 1, 1001)
    errors = [np.square((1 - w) * local + w * aggregate).sum() for w in grid]
    numerator, denominator = stacking_sums(fit, rows, predicted)
    assert numerator / denominator == pytest.approx(grid[np.argmin(errors)], abs=1e-3)


@pytest.mark.parametrize(("weight", "expected"), [(0.01, 0.4), (0.5, 0.5), (1.0, 0.6)])
def test_the_step_goes_to_the_minimum_of_the_weighted_mean(weight, expected):
    X = points(40, 2)
    fit = fit_of(X, bowl_at(0.4)(X))
    centre = step(fit, cube(2), MIDDLE + 0.02, 1.0, hedge_of(bowl_at(0.6), weight))
    assert centre.tolist() == pytest.approx([expected] * 2, abs=0.03)


def test_the_answer_moves_toward_the_mean_of_the_good_points_in_its_fine_inputs():
    X = points(60, 2)
    values = bowl_at(0.5)(X)
    fit, good = fit_of(X, values), X[values.argsort()[:6]]
    hedge, is_fine = hedge_of(bowl_at(0.5), 0.5), torch.tensor([True, False])
    moved = averaged(good[5], fit, ranking_of(fit, deviation=1.0), hedge, is_fine)
    assert torch.allclose(moved, torch.stack([(good[5, 0] + good[:, 0].mean()) / 2, good[5, 1]]))


def test_points_that_are_worse_than_the_leader_beyond_the_noise_are_not_averaged():
    X = points(60, 2)
    values, order = bowl_at(0.5)(X).sort()
    fit, good = fit_of(X, bowl_at(0.5)(X)), X[order[:3]]
    ranking = ranking_of(fit, deviation=float(values[2:4].mean() - values[0]))
    moved = averaged(good[0], fit, ranking, hedge_of(bowl_at(0.5), 1.0), MIDDLE > 0)
    assert torch.allclose(moved, good.mean(0))


def test_good_points_in_two_basins_are_not_averaged():
    def two_basins(X):
        return bowl_at(0.2)(X).minimum(bowl_at(0.8)(X))

    X = torch.cat([points(50, 2), 1 - points(50, 2)])  # The two basins have equally good points.
    fit, best = fit_of(X, two_basins(X)), X[two_basins(X).argmin()]
    ranking, hedge = ranking_of(fit, deviation=1.0), hedge_of(two_basins, 1.0)
    assert torch.equal(averaged(best, fit, ranking, hedge, MIDDLE > 0), best)
