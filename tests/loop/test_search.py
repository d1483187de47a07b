"""The default search finds known optima of each kind of problem."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from botorch_mambo import Choice, MamBO
from tests.helpers import run

pytestmark = pytest.mark.slow


def height(x):
    return float(np.square(x - np.linspace(0.15, 0.85, len(x))).sum())


def noise(seed, sd):
    return sd * np.random.default_rng(seed).normal()


@pytest.mark.parametrize(("d", "levels"), [(3, [0.5]), (20, [0.25, 0.5, 0.75])])
def test_many_inputs_start_with_points_that_move_them_together(d, levels):
    points = [r.x for r in MamBO([(0, 1)] * d, seed=0).ask(min(4 + 2 * d, 30))]
    assert sorted(x[0] for x in points if np.ptp(x) == 0) == levels


def test_all_inputs_matter():
    result = run(lambda x, seed: height(x) * (1 + noise(seed, 0.1)), [(0, 1)] * 25, 200)
    assert height(result.x) < height(np.full(25, 0.5)) / 20


def test_a_better_basin_is_found():
    def wells(x):
        return -np.exp(-30 * np.square(x - 0.5).sum()) - 2 * np.exp(-60 * np.square(x - 0.9).sum())

    assert run(wells, [(0, 1)] * 2, 80).mean < -1.9


def test_a_lucky_start_on_a_plateau_is_left():
    def terraced(x, seed):
        return (-1 if x.mean() < 0.4 else 3 * height(x) - 3) + noise(seed, 0.02)

    assert run(terraced, [(0, 1)] * 30, 240).mean < -2


def test_choices_and_whole_numbers():
    def cost(p, seed):
        wrong = sum(p[f"c{i}"] != "abc"[i] for i in range(3))
        return (p["x"] - 0.3) ** 2 + ((p["n"] - 7) / 10) ** 2 + 0.3 * wrong + noise(seed, 0.005)

    bounds = {"x": (0, 1), "n": (1, 30)} | {f"c{i}": Choice(*"abcd") for i in range(3)}
    x = run(cost, bounds, 80, integer=["n"]).x
    assert [x["c0"], x["c1"], x["c2"]] == ["a", "b", "c"] and abs(x["n"] - 7) <= 1


def test_the_search_slides_along_an_equality():
    prices = np.arange(8.0)
    shares = LinearConstraint(np.ones(8), 1, 1)
    result = run(lambda x: x @ prices + 3 * x @ x, [(0, 1)] * 8, 80, constraints=[shares])
    # Equal marginal costs give 1/2, 1/3 and 1/6 to the three cheapest.
    assert result.x == pytest.approx([1 / 2, 1 / 3, 1 / 6, 0, 0, 0, 0, 0], abs=0.04)


def test_the_answer_lies_just_inside_a_limit():
    def simulate(x, seed):
        return {"cost": x.sum() + noise(seed, 0.02), "size": x.prod() + noise(seed + 1, 0.01)}

    result = run(simulate, [(0, 1)] * 2, 60, metric="cost", limits={"size": (0.25, None)})
    assert result.x.prod() > 0.25 and result.x.sum() < 1.06 and result.feasibility > 0.8


def test_many_limits():
    def simulate(x, seed):
        levels = x + 0.02 * np.random.default_rng(seed).normal(size=12)
        return {"cost": x.sum()} | {f"m{i}": level for i, level in enumerate(levels)}

    limits = {f"m{i}": (0.6, None) for i in range(12)}
    x = run(simulate, [(0, 1)] * 12, 120, metric="cost", limits=limits).x
    assert x.min() > 0.6 and x.mean() < 0.64


def test_common_seeds_cancel_noise_without_flattering_the_answer():
    def simulate(x, seed):
        return height(x) + noise(seed, 1.0)

    alone, paired = (run(simulate, [(0, 1)] * 8, 80, common_seeds=each) for each in (False, True))
    assert height(paired.x) < height(alone.x) / 5
    assert paired.sem > 0.2 and abs(paired.mean - height(paired.x)) < 3 * paired.sem


def test_the_search_narrows_on_ripples_that_wide_probes_smooth_over():
    def rippled(x):
        return 10 * height(x) + 0.3 * (1 - np.cos(90 * x + 40 * np.roll(x, 1))).sum()

    # Smoothed, the ripples add 0.3 for each input.
    assert run(rippled, [(0, 1)] * 8, 260).mean < 0.3 * 8 / 4


def test_noise_is_not_taken_for_ripples():
    result = run(lambda x, seed: height(x) + noise(seed, 0.05), [(0, 1)] * 8, 200)
    latest = np.array([each.x for each in result.history if each.stage == "search"])[-40:]
    assert np.median(np.abs(latest - result.x)) > 0.01
    assert height(result.x) < 0.05
