"""The default search finds known optima of each kind of problem."""

import numpy as np
import pytest
from botorch.acquisition import LogExpectedImprovement
from scipy.optimize import LinearConstraint

from botorch_mambo import Choice, MamBO, maximize
from tests.helpers import noisy_bowl, run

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


def test_a_noisy_start_on_a_plateau_is_challenged():
    def terraced(x, seed):
        return (-1 if x.mean() < 0.4 else 3 * height(x) - 3) + noise(seed, 0.02)

    frames = [run(terraced, [(0, 1)] * 30, 240, seed=seed).history.to_frame() for seed in range(3)]
    assert np.median([(frame["strategy"] == "challenger").sum() for frame in frames]) > 15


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


@pytest.mark.slow
def test_the_search_narrows_on_ripples_that_wide_probes_smooth_over():
    def rippled(x):
        return 10 * height(x) + 0.3 * (1 - np.cos(90 * x + 40 * np.roll(x, 1))).sum()

    # Smoothed, the ripples add 0.3 for each input.
    lows = [run(rippled, [(0, 1)] * 8, 260, seed=seed).mean for seed in range(3)]
    assert np.median(lows) < 0.3 * 8 / 6 and max(lows) < 0.3 * 8 / 2


def test_noise_is_not_taken_for_ripples():
    result = run(lambda x, seed: height(x) + noise(seed, 0.05), [(0, 1)] * 8, 200)
    latest = np.array([each.x for each in result.history if each.stage == "search"])[-40:]
    assert np.median(np.abs(latest - result.x)) > 0.01
    assert height(result.x) < 0.05


def repeats_in(result):
    return len(result.history) - len({each.point for each in result.history})


def test_a_noise_free_quadratic_is_solved_with_few_repeats():
    result = run(lambda x: (x[0] - 0.3) ** 2 + 1e3 * (x.sum() - 1.2) ** 2, [(0, 1)] * 3, 70)
    assert result.mean < 1e-5 and repeats_in(result) <= 3


def test_a_first_step_keeps_the_start_near_x0():
    x0 = np.array([3.0, -2.0])
    result = run(lambda x: height(x - x0), [(-1e6, 1e6)] * 2, 30, x0=x0, initial_step=0.5)
    assert max(np.abs(each.x - x0).max() for each in result.history[:10]) <= 0.5
    assert result.mean < 1e-2


@pytest.mark.parametrize("budget", [8, 12, 20])
def test_a_small_grid_is_covered_before_any_repeat(budget):
    bounds = {"a": Choice(*"uvwx"), "n": (1, 3)}
    result = run(lambda p, seed: p["n"] + noise(seed, 0.1), bounds, budget, integer=["n"])
    first = [each.point for each in result.history[:12]]
    assert len(set(first)) == len(first) == min(budget, 12) and len(result.history) == budget


def test_many_replications_leave_the_global_search_its_turn():
    turns = []

    def acquisition(model, best_f):
        turns.append(best_f)
        return LogExpectedImprovement(model, best_f)

    run(noisy_bowl, [(0, 1)] * 2, 700, replications=25, acquisition=acquisition)
    assert turns


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No point is likely to meet")
def test_a_limit_on_a_rare_event_is_judged_with_its_uncertainty():
    def risk(x):
        return 0.6 * np.exp(-6 * x[0])

    def simulate(x, seed):
        return {
            "cost": x[0] + noise(seed, 0.01),
            "lost": np.random.default_rng(seed).random() < risk(x),
        }

    options = {"metric": "cost", "limits": {"lost": (None, 0.05)}}
    results = [run(simulate, [(0, 1)], 70, seed=seed, **options) for seed in range(5)]
    assert all(result.metrics["lost"][1] > 0.01 for result in results)
    # A run of lucky calls can mislead one search, but its result must not claim to be feasible.
    misled = [result for result in results if risk(result.x) >= 0.1]
    assert len(misled) <= 1 and all(result.feasibility < 0.5 for result in misled)


def test_closing_calls_that_refute_the_point_lead_to_another():
    loop, measured = (
        MamBO([(0, 1)], seed=0, budget=25, metric="cost", limits={"m": (0.5, None)}),
        [],
    )
    while requests := loop.ask(2):
        for request in requests:
            if loop._run.ledger.orders[request.id].stage == "confirmation":
                measured.append(request.x[0])
            level = request.x[0] - 0.3 * (request.x[0] in measured[:1])
            outcomes = [{"cost": request.x[0], "m": level + noise(s, 0.01)} for s in request.seeds]
            loop.tell(request, outcomes)
    assert measured[0] != measured[1] == loop.result().x[0]


def test_a_run_extended_in_small_steps_closes_only_now_and_then(path):
    for budget in range(20, 45, 4):
        result = run(budget=budget, storage=path)
    assert sum(each.stage == "confirmation" for each in result.history) == 8


@pytest.mark.parametrize("scale", [2.0**-45, 2.0**45])
def test_the_units_of_a_limited_metric_change_nothing(scale):
    def answer(scale):
        def simulate(x, seed):
            return {"cost": x[0] + noise(seed, 0.01), "m": scale * (x[0] + noise(seed + 1, 0.02))}

        result = run(simulate, [(0, 1)], 20, metric="cost", limits={"m": (scale / 2, None)})
        return result.x[0], result.metrics["m"][1] / scale, result.feasibility

    assert answer(scale) == pytest.approx(answer(1.0), rel=1e-3)


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
def test_the_local_model_is_in_the_users_units(preset):
    def profit(p, seed=None):
        loss = np.log10(p["rate"] / 30) ** 2 + (p["rule"] == "a")
        return 500 - 100 * loss + (0 if seed is None else noise(seed, 1.0))

    bounds = {"rate": (1, 1000), "held": (2, 2), "rule": Choice("a", "b")}
    result = maximize(profit, bounds, 45, 0, preset, False, log_scale=["rate"])
    near = [result.x, result.x | {"rate": 1.3 * result.x["rate"]}]
    posterior = result.local_model.posterior(result.encode(near))
    assert posterior.mean[:, 0].tolist() == pytest.approx(list(map(profit, near)), abs=4)
    assert 0.05 < posterior.variance[0].sqrt() < 4
