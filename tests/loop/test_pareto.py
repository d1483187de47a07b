"""Several objectives: the front, what is said of it, and all that `minimize` has."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions.warnings import BotorchWarning
from botorch.utils.multi_objective.hypervolume import Hypervolume
from scipy.optimize import LinearConstraint

from botorch_mambo import Choice, MamBO, load_result, pareto
from tests.helpers import BOX, drive, trace

GOALS = {"cost": "minimize", "gain": "maximize"}
REFERENCE = {"cost": 1.1, "gain": -0.1}


def trade(x):
    """On the front, which is concave, `gain` is the square of `cost`."""
    return {
        "cost": float(x[0]),
        "gain": float(x[0] ** 2 - 2 * (x[1] - 0.7) ** 2 - (x[2] - 0.2) ** 2),
    }


def noisy(x, seed):
    noises = np.random.default_rng(seed).normal(0, 0.02, 2)
    return {name: value + e for (name, value), e in zip(trade(x).items(), noises, strict=True)}


def run(objective=noisy, bounds=BOX, budget=50, objectives=GOALS, **options):
    return pareto(objective, bounds, budget, objectives, **{"seed": 0, "progress": False} | options)


def table(result, column=0):
    return np.array([[p.metrics[n][column] for n in result.objectives] for p in result.front])


def truths(result):
    return np.array([list(trade(point.x).values()) for point in result.front])


def volume(values):
    reference = torch.tensor([-1.1, -0.1], dtype=torch.double)
    return Hypervolume(reference).compute(torch.from_numpy(values * [-1, 1]))


BEST = 1 / 3 + 0.1 + 0.11


@pytest.mark.slow
def test_a_noisy_concave_front_is_found_spread_and_measured_afresh():
    result = run(budget=220, reference=REFERENCE)
    means, sems, true = table(result), table(result, 1), truths(result)
    assert result.n_evaluations == 220 and 12 <= len(result.front) <= 30
    assert (np.diff(means, axis=0) > 0).all() and np.diff([0, *true[:, 0], 1]).max() < 0.3
    assert volume(true) > 0.9 * BEST and result.hypervolume == pytest.approx(volume(means))
    assert (np.abs(means - true) < 2 * sems).mean() > 0.85 and sems.max() < 0.04
    measured = {e.x.tobytes() for e in result.history if e.stage == "confirmation"}
    assert {point.x.tobytes() for point in result.front} <= measured


@pytest.mark.slow
def test_where_noise_alone_makes_the_front_its_means_are_not_flattered():
    def flat(x, seed):
        return dict(zip("ab", np.random.default_rng(seed).normal(size=2), strict=True))

    results = [
        run(flat, budget=100, objectives=dict.fromkeys("ab", "minimize"), seed=s) for s in range(3)
    ]
    means, sems = (np.vstack([table(result, i) for result in results]) for i in (0, 1))
    # The best of a hundred single values lie about 1.5 below.
    assert means.mean() > -0.6 and (np.abs(means) < 2 * sems).mean() > 0.8


@pytest.mark.slow
def test_without_noise_the_front_is_exact_and_no_call_is_repeated():
    result = run(trade, budget=120, deterministic=True)
    assert len({e.point for e in result.history}) == 120 and not table(result, 1).any()
    assert np.array_equal(table(result), truths(result)) and volume(truths(result)) > 0.92 * BEST
    worst = table(result)[-1, 0] + 0.1 * np.ptp(table(result)[:, 0])
    assert result.reference["cost"] == pytest.approx(worst)


@pytest.mark.slow
def test_three_objectives_reach_all_corners():
    corners = np.array([[0.2, 0.2, 0.6], [0.8, 0.3, 0.6], [0.4, 0.9, 0.6]])
    result = run(
        lambda x: dict(zip("abc", np.square(x - corners).sum(1), strict=True)),
        budget=150,
        objectives=dict.fromkeys("abc", "minimize"),
    )
    assert len(result.front) == 30 and table(result).min(0).max() < 0.05
    assert np.median([abs(point.x[2] - 0.6) for point in result.front]) < 0.02


def test_units_and_directions_change_no_point():
    def other(x, seed):
        values = noisy(x, seed)
        return {"cost": -1024 * values["cost"], "gain": -values["gain"] / 2**50}

    result, turned = (
        run(budget=30),
        run(other, budget=30, objectives={"cost": "maximize", "gain": "minimize"}),
    )
    assert np.allclose([e.x for e in result.history], [e.x for e in turned.history])
    assert np.allclose(table(result), table(turned) * [-1 / 1024, -(2**50)])
    assert turned.hypervolume * 2**40 == pytest.approx(result.hypervolume)


@pytest.mark.slow
def test_names_options_constraints_limits_sems_seeds_and_failures_on_threads():
    def plan(p, seed):
        if p["slack"] > 0.9:
            return None
        luck = np.random.default_rng(seed).normal(0, 0.01)
        gain = p["staff"] ** 0.5 - p["slack"] - (p["rule"] != "b")
        return {
            "cost": p["staff"],
            "gain": (gain + luck, 0.01),
            "spare": p["slack"] + luck,
            "other": 1,
        }

    bounds = {"staff": (1, 12), "slack": (0, 1), "rule": Choice("a", "b", "c")}
    options = {"integer": ["staff"], "limits": {"spare": (0.2, None)}, "common_seeds": True}
    at_most = LinearConstraint([[1, 0, 0]], ub=9)
    with ThreadPoolExecutor(1) as pool:
        result = run(plan, bounds, 140, constraints=at_most, executor=pool, **options)
    frame = result.front.to_frame()
    assert list(frame)[:7] == [*bounds, "cost", "cost_sem", "gain", "gain_sem"]
    assert len(frame) >= 5 and max(e.x["staff"] for e in result.history) == 9
    assert (frame["rule"] == "b").mean() > 0.7 and frame["slack"].min() > 0.19
    assert frame["slack"].median() < 0.35 and (frame["feasibility"] > 0.5).all()
    assert (frame["cost"] == frame["staff"]).all() and (frame["other"] == 1).all()


@pytest.mark.slow
def test_a_stored_run_resumes_with_the_same_points_and_loads(tmp_path):
    path, whole = tmp_path / "run.db", run(budget=90, reference=REFERENCE)
    calls = iter(range(1, 100))
    run(budget=90, reference=REFERENCE, storage=path, callback=lambda _: next(calls) == 60)
    resumed = run(budget=90, reference=REFERENCE, storage=path)
    assert trace(resumed) == trace(whole)
    assert np.allclose(table(load_result(path)), table(whole))


def test_ask_and_tell_with_earlier_data_and_a_result_that_changes_nothing():
    rows = [{"a": a, "b": 0.7, "c": 0.2, "cost": a, "gain": a**2} for a in (0.1, 0.5, 0.9)]
    frame = pd.DataFrame([*rows, rows[0] | {"a": 0.0, "cost": -5, "gain": None}])
    loops = [
        MamBO(dict.fromkeys("abc", (0, 1)), seed=0, objectives=GOALS, data=frame) for _ in "ab"
    ]
    result = loops[0].result()
    assert [point.x["a"] for point in result.front] == [0.1, 0.5, 0.9]
    assert np.isnan(result.history[3].value) and result.history[3].metrics["cost"][0] == -5
    for loop in loops:
        drive(loop, lambda p, seed: noisy(list(p.values()), seed), asks=6, q=3)
    assert loops[0].ask()[0].x == loops[1].ask()[0].x
    with pytest.raises(ValueError, match="no 'gain'"):
        loops[0].add(frame.drop(columns="gain"))


@pytest.mark.slow
def test_the_papers_preset_searches_globally_and_a_tensor_stays_one():
    bounds = torch.tensor(BOX, dtype=torch.float32).T
    options = {"preset": "paper", "initial_points": 6, "model_options": {"embedding": "dense"}}
    result = run(bounds=bounds, budget=40, **options)
    assert len(result.front) > 1 and result.front[0].x.dtype == torch.float32
    assert np.abs(table(result) - truths(result)).max() < 0.08


def test_a_short_run_reaches_out_along_the_front():
    costs = truths(run(budget=40))[:, 0]
    assert len(costs) >= 6 and np.ptp(costs) > 0.7


def test_a_few_more_calls_do_not_shorten_the_front_of_earlier_data():
    X = np.linspace([0, 0.7, 0.2], [1, 0.7, 0.2], 150)
    result = run(budget=12, data=(X, [noisy(x, i) for i, x in enumerate(X)]))
    assert len(result.front) > 15 and volume(truths(result)) > 0.9 * BEST


def test_a_reference_out_of_reach_is_said_and_the_front_still_returned():
    with pytest.warns(BotorchWarning, match="No point beats `reference`"):
        result = run(budget=36, reference={"cost": 0.5, "gain": 5})
    assert (
        result.hypervolume == 0 and len(result.front) > 1 and "beats the reference" in repr(result)
    )


def test_limits_out_of_reach_are_said():
    with pytest.warns(BotorchWarning, match="No point is likely to meet `limits`"):
        result = run(lambda x: trade(x) | {"c": x[1]}, budget=24, limits={"c": (2, None)})
    assert result.hypervolume == 0 and result.front[0].x[1] > 0.8


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: {"cost": 1, "gain": 1},
        lambda x: {"cost": x[0], "gain": -x[0]},
        lambda x: {"cost": x[0], "gain": 0},
        lambda x: trade(x) if x[1] > 0.4 else {"cost": x[0], "gain": -1e12},
        lambda x: trade(x) if x[1] > 0.4 else {"cost": x[0], "gain": np.nan},
    ],
    ids=["constant", "agreeing", "one constant", "penalty", "one missing"],
)
def test_degenerate_objectives_give_a_sound_front(objective):
    result = run(objective, budget=36)
    assert len(result.front) and np.abs(table(result)).max() <= 1
    for point, means in zip(result.front, table(result), strict=True):
        assert means == pytest.approx(list(objective(point.x).values()), abs=0.05)


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("objectives.*'maximise'.*`maximize`", {"objectives": GOALS | {"gain": "maximise"}}),
        ("two or more", {"objectives": {"cost": "minimize"}}),
        ("2 to 4", {"objectives": dict.fromkeys("abcde", "minimize")}),
        ("`objectives` must map", {"objectives": ["cost", "gain"]}),
        ("`objectives` is None", {"objectives": None}),
        ("`reference` lacks 'gain'", {"reference": {"cost": 1}}),
        ("`reference` has 'gian'.*`gain`", {"reference": {"cost": 1, "gian": 0}}),
        ("finite number", {"reference": {"cost": 1, "gain": np.nan}}),
        ("`reference` must map", {"reference": [1, 0]}),
        ("one of the `objectives`", {"limits": {"gain": (0, None)}}),
        ("no option `metric`", {"metric": "cost"}),
    ],
)
def test_bad_input_is_refused_before_any_call(words, options):
    with pytest.raises((TypeError, ValueError), match=words):
        run(lambda x: pytest.fail("called"), **options)


def test_a_loop_takes_one_account_of_what_to_optimise():
    for words, options in {
        "drop one": {"metric": "cost"},
        "`direction`": {"direction": "maximize"},
    }.items():
        with pytest.raises(ValueError, match=words):
            MamBO(BOX, objectives=GOALS, **options)
    with pytest.raises(ValueError, match="give `objectives` too"):
        MamBO(BOX, reference=REFERENCE)


@pytest.mark.parametrize("kept", ["cost", "gain"])
def test_a_call_that_lacks_an_objective_is_an_error_that_keeps_its_values(kept, tmp_path):
    with pytest.raises(ValueError, match="lacks") as caught:
        run(lambda x: {kept: 7.5}, storage=tmp_path / "run.db")
    for result in (caught.value.partial_result, load_result(tmp_path / "run.db")):
        assert [e.metrics[kept][0] for e in result.history] == [7.5] and not result.front
    assert len(run(budget=20, storage=tmp_path / "run.db").history) == 20


def test_a_bare_pair_is_not_taken_for_two_objectives_or_for_a_sem():
    loop = MamBO(BOX, objectives=GOALS)
    request = loop.ask()[0]
    with pytest.raises(ValueError, match="lacks 'cost'"):
        loop.tell(request, [(0.5, 0.25)])
    assert loop.pending[0].replications == request.replications
