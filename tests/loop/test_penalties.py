"""A penalty in part of the box must not hide the noise elsewhere."""

import numpy as np
import pytest

from botorch_mambo.acquisition._dataset import Output


def output(*points):
    rows = np.repeat(np.arange(len(points)), [len(values) for values in points])
    return Output.of(rows, np.concatenate(points).astype(float))


SINGLES = [[0.3 + 0.1 * i] for i in range(10)]


@pytest.mark.parametrize(
    "penalties",
    [
        ([1e10] * 2, [1e10] * 2),
        ([-1e300] * 2, [-1e300] * 2),
        ([1e10] * 2, [3e10] * 2),
        ([50] * 2, [50] * 2),
        ([0] * 2, [0] * 2),
    ],
)
def test_repeats_of_a_penalty_do_not_prove_that_there_is_no_noise(penalties):
    assert not output(*penalties, *SINGLES).is_noise_free
    assert not output(*penalties, [0.11, 0.13, 0.12], *SINGLES).is_noise_free
    assert output(*penalties, [0.11] * 3, *SINGLES).is_noise_free


@pytest.mark.parametrize("penalty", [[1e10] * 9, [1e10, 2e10], [-1e10] * 9])
def test_the_noise_is_that_of_the_points_without_a_penalty(penalty):
    values = [0.11, 0.15, 0.12]
    found = output(penalty, values, *SINGLES)
    assert found.noise_at_best(found.lowest) == (pytest.approx(np.var(values, ddof=1)), 2)


def test_rounding_is_no_noise_and_a_converged_search_makes_no_penalties():
    found = output([1.55, 1.55 + 1e-15], [2, 2], *SINGLES, [1e-9], [1e-20])
    assert found.is_noise_free and not found.is_penalty.any()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_capped_penalty_still_breaks_the_limit_and_leaves_the_other_means(sign):
    found = output([sign * 1e10] * 2, *SINGLES)
    capped = found.capped(np.array([-2.0, 4.0]))
    assert capped.means[0] == (10 if sign > 0 else -8) and capped.is_penalty[0]
    np.testing.assert_equal(capped.means[1:], found.means[1:])


def test_large_values_within_the_limit_are_not_capped():
    assert output([1e6], *SINGLES).capped(np.array([-np.inf, 2e6])).means[0] == 1e6
