"""The step, the probes, and the noise estimate, each on its own."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from botorch_mambo.acquisition._dataset import Dataset, Output
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._region.probes import directions, probes
from botorch_mambo.acquisition._region.step import _constrained, step
from botorch_mambo.models._local import Metric
from tests.helpers import points


def dataset_of(X, *columns, limits=np.empty((2, 0))):  # noqa: B008
    rows = np.arange(len(X))
    outputs = [Output.of(rows, column.numpy()) for column in columns]
    return Dataset(X, rows >= 0, 0 * rows, outputs, limits, rows, -1 + 0 * rows, deterministic=True)


def cube(d, steps=0.0):
    def snap(X):
        return ((X.clamp(0, 1) / steps).round() * steps) if steps else X.clamp(0, 1)

    zeros = torch.zeros(d, dtype=torch.double)
    return Domain(zeros + steps, [], zeros > 0, snap, lambda X: X[:, 0] >= 0)


def stepped(dataset, rounds=4):
    d, hyperparameters = dataset.X.shape[1], None
    centre = torch.full((d,), 0.5, dtype=torch.double)
    for _ in range(rounds):
        fit = LocalFit(dataset, centre, Metric.aligned(0 * centre + 0.15), hyperparameters)
        centre, hyperparameters = step(fit, cube(d), centre, 1.0), fit.hyperparameters
    return centre


def test_the_step_reaches_the_minimum_of_a_coupled_quadratic():
    X, coupling = points(30, 3), torch.tensor([[2, 1.5, 0], [1.5, 2, 0], [0, 0, 9]]).double()
    values = ((X - 0.6) @ coupling * (X - 0.6)).sum(1)
    assert stepped(dataset_of(X, values)).tolist() == pytest.approx([0.6] * 3, abs=0.01)


def test_a_missing_metric_is_missing_among_many_limits():
    X = points(60, 6)
    metrics = X.clone()
    metrics[X[:, 0] < 0.75, 0] = torch.nan  # Only high values of the first are seen.
    limits = np.array([[0.4] * 6, [np.inf] * 6])
    centre = stepped(dataset_of(X, X.sum(1), *metrics.T, limits=limits), rounds=6)
    assert centre.tolist() == pytest.approx([0.42] * 6, abs=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_a_constrained_step_solves_its_quadratic_program(seed):
    rng = np.random.default_rng(seed)
    curvatures, slope = rng.uniform(0.5, 5, (1, 4)), rng.normal(size=4)
    normals, excess = rng.normal(size=(6, 4)), rng.uniform(-0.2, 0, 6)
    expected = minimize(
        lambda p: slope @ p + curvatures[0] @ p**2 / 2,
        np.zeros(4),
        constraints={"type": "ineq", "fun": lambda p: -excess - normals @ p},
        tol=1e-12,
    )
    found = _constrained(-slope / curvatures, curvatures, normals, excess, longest=4)
    assert found[0] == pytest.approx(expected.x, abs=1e-2)


@given(st.integers(2, 20), st.integers(0, 100))
def test_directions_are_orthogonal_however_they_are_asked_for(d, seed):
    like = torch.zeros(d, dtype=torch.double)
    frame = torch.cat([directions(seed, d, 1, like), directions(seed, d + 1, d - 1, like)])
    assert torch.allclose(frame @ frame.T, d * torch.eye(d, dtype=torch.double), atol=1e-9)


def test_a_narrow_region_still_changes_each_discrete_input_now_and_then():
    domain, centre = cube(12, steps=0.25), torch.full((12,), 0.5, dtype=torch.double)
    metric = Metric.aligned(1e-6 * centre).at_least(domain.least_deviations(0.5))
    X = probes(centre, metric, directions(0, 0, 120, centre), domain, torch.Generator(), 1)
    changed = centre != X
    assert changed.any(0).all() and changed.sum(1).double().median() <= 2


@pytest.mark.parametrize(("growth", "tolerance"), [(0, 0.3), (1, 0.6)])
def test_the_noise_is_that_at_the_best_level(growth, tolerance):
    levels, rng = np.repeat(np.geomspace(1, 1000, 40), 3), np.random.default_rng(0)
    values = levels + 0.1 * levels**growth * rng.normal(size=120)
    output = Output.of(np.repeat(np.arange(40), 3), values)
    assert output.noise_at_best(output.lowest).variance ** 0.5 == pytest.approx(0.1, rel=tolerance)
