"""The ranking, the answer and its error concern the mean, whatever the noise."""

import numpy as np
import pytest

from benchmarks.coverage import KINDS, small_run
from botorch_mambo import MamBO
from botorch_mambo.acquisition._outliers import find_glitch
from tests.helpers import bowl, run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(3))
def test_rare_large_losses_count_in_full(seed):
    X, rng = np.linspace(0, 1, 6)[:, None], np.random.default_rng(seed)
    # The typical value falls with x, but the mean is 2 + 3x.
    Y = 2 - X + 0.05 * rng.normal(size=(6, 500)) + 100 * X * (rng.random((6, 500)) < 0.04)
    loop = MamBO([(0, 1)], seed=seed)
    loop.add(X, Y)
    result = loop.result()
    assert result.x[0] == 0 and result.mean == pytest.approx(2, abs=0.1)


@pytest.mark.filterwarnings("ignore:.* calls at the best point failed")
@pytest.mark.parametrize("budgeted", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_the_error_is_within_a_few_sems(kind, budgeted):
    errors, heights = zip(*(small_run(kind, budgeted, 2000 + i) for i in range(5)), strict=True)
    assert abs(errors[0]) < 4 and np.median(np.abs(errors)) < 2
    assert np.median(heights) < 0.05 or kind == "binary"  # Forty coins cannot place an optimum.


def test_equal_values_of_a_coin_claim_no_certainty():
    def lost(x, seed):
        return float(np.random.default_rng(seed).random() < 0.1 + 0.6 * bowl(x))

    for seed in range(3):
        result = run(lost, budget=40, seed=seed)
        assert abs(result.mean - 0.1 - 0.6 * bowl(result.x)) < 4 * result.sem


@pytest.mark.parametrize("size", [-50, 50])
def test_one_glitch_does_not_spoil_the_run(size):
    calls = iter(range(99))

    def simulate(x, seed):
        return bowl(x) + 0.01 * np.random.default_rng(seed).normal() + size * (next(calls) == 16)

    result = run(simulate, budget=50)
    assert bowl(result.x) < 0.01 and abs(result.mean) < 0.05


def test_a_glitch_is_one_wild_value_and_not_two():
    points, values = np.repeat(np.arange(5), 4), np.random.default_rng(0).normal(size=20)
    values[6] += 100
    assert find_glitch(points, values) == (6, pytest.approx(100, abs=3))
    values[13] += 90
    assert find_glitch(points, values) is None


def test_values_over_many_orders_of_magnitude():
    def distance(x):
        return float(np.linalg.norm(x - 0.3))

    assert distance(run(lambda x: 10 ** (30 * distance(x)), budget=45).x) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_tempting_region_that_mostly_fails_is_avoided(seed):
    def simulate(x, seed):
        rng = np.random.default_rng(seed)
        return None if x[0] > 0.6 and rng.random() < 0.8 else -0.2 * x[0] + 0.01 * rng.normal()

    result = run(simulate, [(0, 1)], 50, seed=seed)
    assert 0.3 < result.x[0] <= 0.6 and result.failure_rate == 0
