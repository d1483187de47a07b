"""What a result says about its answer: the error, the gain, the ranges and the inputs' shares."""

import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.stats import t as student
from scipy.stats.qmc import LatinHypercube

from botorch_mambo import Choice, MamBO, load_result, maximize
from botorch_mambo._readers.bounds import read_box
from botorch_mambo.loop._results.additive import AdditiveModel
from tests.helpers import BOX, bowl, drive, noisy_bowl, run

START = [0.8, 0.2, 0.5]


def design(n, d, seed=0):
    return LatinHypercube(d, seed=seed).random(n)


def result_of(X, Y, bounds=None, **options):
    """The result of a loop that holds only these values."""
    loop = MamBO(bounds or [(0, 1)] * len(X[0]), seed=0, **options)
    loop.add(X, Y)
    return loop.result()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("answers") / "run.db"
    return path, run(budget=50, x0=START, storage=path)


@pytest.fixture(scope="module")
def result(stored):
    return stored[1]


def closing_error(draw, seed):
    """The sem after 60 points, of which 12 have three calls, and then four closing calls."""
    rng, X = np.random.default_rng(seed), design(60, 2, seed)
    loop = MamBO([(0, 1)] * 2, seed=seed, budget=20, initial_points=2)
    loop.add(X, [[draw(x, rng) for _ in range(3 if i < 12 else 1)] for i, x in enumerate(X)])
    while requests := loop.ask(16):
        for request in requests:
            loop.tell(request, [draw(request.x, rng) for _ in request.seeds])
    return loop.result().sem


def test_the_error_ignores_a_noisier_region_far_away():
    def draw(x, rng):
        return 4 * bowl(x) + rng.normal(scale=0.3 if x[0] > 0.7 else 0.004)

    assert 0.5 < np.median([closing_error(draw, seed) for seed in range(3)]) / 0.002 < 2.5


def test_the_error_allows_for_rare_losses_that_the_closing_calls_miss():
    def draw(x, rng):
        return 0.2 * bowl(x) + rng.normal(scale=0.005) + (rng.random() < 0.08)

    assert np.median([closing_error(draw, seed) for seed in range(3)]) > 0.05  # The truth is 0.14.


@pytest.mark.parametrize("penalty", [1e10, -1e10])
def test_a_penalty_does_not_make_a_limited_metric_exact(penalty):
    rng, X = np.random.default_rng(0), np.vstack([[0.9, 0.9], [0.8, 0.1], design(30, 2)])
    sign = np.sign(penalty)

    def measure(x):
        load = sign * (x[0] - 0.25 + rng.normal(scale=0.05))
        return {"cost": bowl(x), "load": load if x[0] < 0.6 else penalty}

    limits = {"load": (None, 0) if sign > 0 else (0, None)}
    Y = [[measure(x) for _ in range(2 if i < 8 else 1)] for i, x in enumerate(X)]
    found = result_of(X, Y, metric="cost", limits=limits)
    assert 0.005 < found.metrics["load"][1] < 0.1 and found.feasibility < 1 and found.x[0] < 0.3


def test_a_planned_end_measures_x0_and_then_the_answer(result):
    closing = [e.x.tolist() for e in result.history if e.stage == "confirmation"]
    assert closing == [START] * 2 + [result.x.tolist()] * 4 and result.n_evaluations == 50
    assert result.measured and "(measured)" in repr(result) and "gain over x0" in repr(result)


def test_an_answer_without_closing_calls_is_an_estimate_unless_it_is_exact():
    calls = iter(range(99))
    stopped = run(budget=50, callback=lambda _: next(calls) == 15)
    assert not stopped.measured and "(estimated)" in repr(stopped)
    assert result_of([[0.1], [0.5]], [1, 2], deterministic=True).measured


def test_the_gain_is_the_difference_of_the_means(result):
    values = [e.value for e in result.history if e.x.tolist() == START]
    own = np.std(values, ddof=1) / 2 * student.ppf(0.975, 3) / 1.96
    gain, sem = result.improvement_over()
    assert (gain, sem) == pytest.approx((np.mean(values) - result.mean, np.hypot(own, result.sem)))
    assert abs(gain - bowl(START) + bowl(result.x)) < 3 * sem
    assert result.improvement_over(START) == (gain, sem)
    assert result.improvement_over(result.x) == (0, 0)


def test_a_higher_answer_is_a_gain_when_maximising():
    found = maximize(lambda x: x[0], [(0, 3)], 8, integer=[0], x0=[1], progress=False, seed=0)
    assert found.improvement_over() == (2, 0)


def test_the_gain_over_an_untried_point_is_predicted(result):
    for x in design(5, 3, seed=1):
        gain, sem = result.improvement_over(x)
        assert abs(gain - bowl(x) + bowl(result.x)) < 3 * sem < 0.4


def test_a_point_with_one_call_borrows_the_noise_of_points_with_similar_values():
    Y = [[0, 0.01, 0.02] * 3, [10, 12, 14] * 3, [11], [0.1]]
    found = result_of([[0.1], [0.9], [0.8], [0.2]], Y)
    assert found.improvement_over([0.8])[1] > 1.5 and found.improvement_over([0.2])[1] < 0.1


@pytest.mark.parametrize(
    ("x", "message"),
    [(None, "no `x0`"), ([[0.1], [0.2]], "2 points"), ([2], "outside"), ([0.9], "failed")],
)
def test_a_comparison_that_cannot_be_made_is_refused(x, message):
    with pytest.raises(ValueError, match=message):
        result_of([[0.1], [0.5], [0.9]], [1, 2, np.nan]).improvement_over(x)


@pytest.mark.parametrize("tolerance", [0, -1, np.nan, "0.1", None, True])
def test_a_bad_tolerance_is_refused(result, tolerance):
    with pytest.raises(ValueError, match="`tolerance`"):
        result.ranges(tolerance)


def test_ranges_are_nested_and_near_the_true_ones(result):
    narrow, wide = result.ranges(0.01), result.ranges(0.05)
    for i, name in enumerate(wide):
        assert wide[name][0] <= narrow[name][0] <= result.x[i] <= narrow[name][1] <= wide[name][1]
    for name, best in (("x0", 0.3), ("x1", 0.7)):
        assert wide[name] == pytest.approx((best - 0.05**0.5, best + 0.05**0.5), abs=0.08)
    assert np.ptp(wide["x2"]) > 0.7


@pytest.mark.parametrize("scale", [1, -1e-100])
def test_ranges_keep_each_inputs_kind_scale_and_direction(scale):
    extra, rng = {"a": 0, "b": 0.02, "c": 1}, np.random.default_rng(0)
    bounds = {"rate": (1e-4, 1), "n": (0, 20), "rule": Choice(*extra), "held": (2, 2)}
    X = [{"rate": 1e-2, "n": 10, "rule": "a"}] + [
        {"rate": 1e-4**u, "n": int(21 * v), "rule": rng.choice(list(extra)).item()}
        for u, v in design(60, 2)
    ]
    Y = [np.log10(100 * p["rate"]) ** 2 + (p["n"] - 10) ** 2 / 50 + extra[p["rule"]] for p in X]
    options = {"integer": ["n"], "log_scale": ["rate"], "deterministic": True}
    direction = "minimize" if scale > 0 else "maximize"
    found = result_of(X, scale * np.array(Y), bounds, direction=direction, **options)
    ranges = found.ranges(0.25 * abs(scale))
    assert ranges.pop("rate") == pytest.approx((10**-2.5, 10**-1.5), rel=0.1)
    assert ranges == {"n": (7, 13), "rule": ["a", "b"], "held": (2, 2)}
    assert type(ranges["n"][0]) is int and found.importance["held"] < 1e-6


def test_ranges_claim_nothing_where_calls_failed_or_none_were_made():
    X = design(40, 3) * [1, 1, 0.3]
    ranges = result_of(X, np.where(X[:, 1] > 0.6, np.nan, X[:, 0]), deterministic=True).ranges(5)
    assert ranges["x1"][1] <= 0.6 and ranges["x2"][1] <= 0.4 and ranges["x0"][1] > 0.9


def test_a_range_ends_where_either_model_is_sure_of_a_loss(monkeypatch):
    X = design(40, 2)
    found = result_of(X, np.square(X - 0.5).sum(1), deterministic=True)
    assert found.ranges(0.04)["x0"] == pytest.approx((0.3, 0.7), abs=0.05)

    def wall(model, i, X):
        return 1e3 * (X[:, i] > 0.62), np.zeros(len(X))

    monkeypatch.setattr(AdditiveModel, "changes", wall)
    assert found.ranges(0.04)["x0"][1] == pytest.approx(0.62, abs=0.01)


def test_ranges_are_narrow_if_noise_hides_the_tolerance():
    X, rng = design(30, 2), np.random.default_rng(0)
    ranges = result_of(X, rng.normal(size=(30, 2))).ranges(0.01)
    assert max(map(np.ptp, ranges.values())) < 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"constraints": LinearConstraint([1, 1], ub=1.2)},
        {"constraints": NonlinearConstraint(lambda x: x[0] + x[1], -np.inf, 1.2)},
        {"limits": {"sum": (None, 1.2)}},
    ],
)
def test_ranges_keep_to_constraints_and_limits_also_after_pickling(options):
    X = np.vstack([[0.3, 0.7], design(30, 2)])
    Y = [{"cost": bowl(x), "sum": x.sum()} for x in X]
    found = result_of(X, Y, metric="cost", deterministic=True, **options)
    ranges = pickle.loads(pickle.dumps(found)).ranges(0.25)
    assert ranges["x0"] == pytest.approx((0, 0.5), abs=0.02) and ranges["x0"][1] <= 0.5 + 1e-6
    assert ranges["x1"] == pytest.approx((0.2, 0.9), abs=0.02)


def test_a_loaded_or_unpickled_result_gives_the_same_answers(stored):
    path, result = stored
    ranges = np.array(list(result.ranges(0.05).values()))
    for other in (load_result(path), pickle.loads(pickle.dumps(result))):
        assert other.measured and other.improvement_over() == pytest.approx(
            result.improvement_over()
        )
        np.testing.assert_allclose(list(other.ranges(0.05).values()), ranges, atol=0.02)


def test_steep_inputs_outrank_idle_ones_though_their_walls_are_noisy():
    rng, price = np.random.default_rng(0), np.array([8, 2, 0.25])
    near = np.column_stack([np.sqrt(2 / price) + 1 + rng.normal(size=(70, 3)) * 0.3, design(70, 4)])
    X = np.vstack([design(40, 7) * [3.9, 3.9, 3.9, 1, 1, 1, 1] + [1.1, 1.1, 1.1, 0, 0, 0, 0], near])
    X[:, :3] = X[:, :3].clip(1.1, 5)
    wait = 1 / (X[:, :3] - 1)
    Y = (price * X[:, :3] + 2 * wait + rng.normal(size=wait.shape) * 0.08 * wait**2).sum(1)
    shares = np.array(list(result_of(X, Y, [(1.1, 5)] * 3 + [(0, 1)] * 4).importance.values()))
    assert shares[:3].min() > 5 * shares[3:].max() and shares.sum() == pytest.approx(1)


def test_inputs_that_act_only_together_are_important():
    X = design(60, 4)
    shares = result_of(X, (X[:, 1] - 0.5) * (X[:, 3] - 0.5), deterministic=True).importance
    assert min(shares["x1"], shares["x3"]) > 0.35


def test_the_additive_model_finds_each_curves_variance():
    X, rng = design(700, 3), np.random.default_rng(0)
    y = 3 * X[:, 0] + np.sin(2 * np.pi * X[:, 1]) + rng.normal(scale=0.05, size=700)
    model = AdditiveModel(read_box(BOX), X, y)
    np.testing.assert_allclose(model.effect_variances(), [9 / 12, 1 / 2, 0], atol=0.03)
    changes, deviations = model.changes(1, np.array([[0.5, 0.25, 0.5], [0.5, 0.75, 0.5]]))
    assert changes == pytest.approx([0, -2], abs=0.06) and deviations[0] == 0 < deviations[1] < 0.03


def test_the_best_point_for_fixed_inputs_is_predicted_without_changing_the_run():
    X, rng = design(40, 2), np.random.default_rng(0)
    loops = [MamBO([(0, 1)] * 2, seed=0, direction="maximize") for _ in range(2)]
    Y = 5 - (X[:, 1] - X[:, 0]) ** 2 - X[:, 0] + rng.normal(scale=0.002, size=40)
    for loop in loops:
        loop.add(X, Y)
    found = loops[0].result(fixed={0: 0.6})
    assert found.x[0] == 0.6 and found.x[1] == pytest.approx(0.6, abs=0.05)
    assert found.mean == pytest.approx(4.4, abs=0.02) and 0 < found.sem < 0.02
    assert not found.measured and np.isnan(found.failure_rate) and "nan" not in repr(found)
    assert found.local_model.posterior(found.encode(found.x)).mean == pytest.approx(4.4, abs=0.02)
    low, high = found.ranges(0.04)["x1"]
    assert 0.38 < low < 0.5 and 0.7 < high < 0.82
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    np.testing.assert_equal(*([each.x for each in loop.ask(3)] for loop in loops))


def test_fixed_inputs_may_select_an_evaluated_point_or_the_answer_itself():
    loop = MamBO({"rule": Choice("a", "b"), "n": (0, 3)}, integer=["n"], deterministic=True, seed=0)
    X = [{"rule": rule, "n": n} for rule in "ab" for n in range(4)]
    loop.add(X, [3, 1, 0, 2, 7, 5, 6, 9])
    found = loop.result(fixed={"rule": "b"})
    assert (found.x, found.mean, found.sem, found.measured) == ({"rule": "b", "n": 1}, 5, 0, True)
    assert repr(loop.result(fixed={"rule": "a"})) == repr(loop.result())


def test_the_best_point_for_fixed_inputs_meets_limits_and_constraints():
    X = design(50, 3)
    options = {"limits": {"load": (None, 1)}, "constraints": LinearConstraint([1, 0, 1], ub=0.9)}
    loop = MamBO(BOX, seed=0, metric="cost", deterministic=True, **options)
    loop.add(X, [{"cost": -x[1] - x[2], "load": x[0] + x[1]} for x in X])
    found = loop.result(fixed={0: 0.4})
    np.testing.assert_allclose(found.x, [0.4, 0.6, 0.5], atol=0.05)
    assert found.x[0] + found.x[2] <= 0.9 + 1e-9 and found.feasibility > 0.5
    assert found.metrics["load"][0] == pytest.approx(found.x[:2].sum(), abs=0.01)
    with pytest.raises(ValueError, match="`fixed` and meets `constraints`"):
        loop.result(fixed={0: 0.95})


def test_a_front_has_no_best_point_for_fixed_inputs():
    loop = MamBO(BOX, objectives={"a": "minimize", "b": "minimize"})
    with pytest.raises(ValueError, match="`fixed` has no one best point"):
        loop.result(fixed={0: 0.5})


def test_x0_is_not_measured_under_pins_that_exclude_it():
    loop = drive(MamBO(BOX, seed=0, budget=30, x0=START), asks=1)
    while requests := loop.ask(4, fixed={2: 0.1}):
        for request in requests:
            loop.tell(request, [noisy_bowl(request.x, seed) for seed in request.seeds])
    closing = [e.x[2] for e in loop.result().history if e.stage == "confirmation"]
    assert closing and set(closing) == {0.1}


def test_no_closing_call_goes_to_an_x0_that_only_fails():
    found = run(lambda x, seed: None if x[0] == 0.8 else noisy_bowl(x, seed), budget=20, x0=START)
    assert {e.x[0] for e in found.history if e.stage == "confirmation"} == {found.x[0]}
    assert "gain" not in repr(found)
