import itertools
import pickle
import random
import time
import warnings
from collections import Counter
from math import ceil, log

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import PosteriorMean

from botorch_mambo import maximize
from botorch_mambo.test_functions import Branin
from tests.helpers import BOX, ONE_GP, bowl, noisy_bowl, run, trace


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
@pytest.mark.parametrize("budget", [12, 13, 47])
def test_the_budget_is_spent_exactly(preset, budget):
    calls = []
    result = run(
        lambda x, seed: calls.append(seed) or noisy_bowl(x, seed), budget=budget, preset=preset
    )
    assert len(set(calls)) == result.n_evaluations == len(result.history) == budget


@pytest.mark.slow
def test_solves_noisy_branin_in_fifty_dimensions():
    problem = Branin(50)
    result = run(problem, problem.bounds, 160)
    assert problem.evaluate_true(result.x) - problem.optimal_value < 0.25


@pytest.mark.parametrize(
    "acquisition", ["log_ei", "ei", "ucb", "thompson", lambda m, best: PosteriorMean(m)]
)
@pytest.mark.slow
def test_each_acquisition_finds_the_minimum_repeatably_and_leaves_global_state(acquisition):
    def global_state():
        streams = (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
        )
        return streams, torch.get_default_dtype(), torch.get_num_threads(), list(warnings.filters)

    def search():
        # Under this preset every point is the acquisition's.
        options = {"initial_points": 12, "replications": 1, "floor": 0, "allocation": None}
        options |= {"acquisition": acquisition, "refit_every": 3, "model_options": ONE_GP}
        return run(budget=18, preset="paper", **options)

    before, result = global_state(), search()
    assert bowl(result.x) < 0.02 and global_state() == before
    assert np.median([bowl(e.x) for e in result.history if e.stage == "search"]) < 0.03
    torch.manual_seed(99)
    assert trace(search()) == trace(result)
    if acquisition == "thompson":
        before, result = global_state(), run(budget=20, acquisition=acquisition)
        assert global_state() == before
        torch.manual_seed(7)
        assert trace(run(budget=20, acquisition=acquisition)) == trace(result)


def test_other_seeds_give_other_runs():
    assert trace(run(budget=8, seed=1)) != trace(run(budget=8, seed=2))


@pytest.mark.slow
def test_maximize_mirrors_minimize():
    high = maximize(lambda x, seed: -noisy_bowl(x, seed), BOX, 30, seed=0, progress=False)
    low = run()
    assert (high.x.tolist(), high.mean, high.sem) == (low.x.tolist(), -low.mean, low.sem)
    assert high.history[-1].best == -low.history[-1].best


@pytest.mark.parametrize("allocation", ["ocba", "equal", None])
@pytest.mark.slow
def test_paper_meets_the_floor_and_returns_the_lowest_sample_mean(allocation):
    options = {"allocation": allocation, "refit_every": 60, "model_options": ONE_GP}
    result = run(budget=200, preset="paper", floor=0.5, replications=2, **options)
    by_point = result.history.to_frame().groupby("point").value
    assert by_point.ngroups > 20
    assert by_point.count().min() >= ceil(0.5 * log(by_point.ngroups) ** 2) > 2
    assert result.mean == pytest.approx(by_point.mean().min())


def test_the_start_is_a_latin_hypercube():
    result = run(budget=60, preset="paper", initial_points=20)
    cells = np.floor(20 * np.unique([e.x for e in result.history], axis=0))
    assert (np.sort(cells, axis=0) == np.arange(20)[:, None]).all()


@pytest.mark.slow
def test_own_allocation_decides_the_replications():
    asked = []

    def first_only(means, variances, counts, budget):
        asked.append(budget)
        return budget * (np.arange(len(means)) == 0)

    result = run(budget=90, preset="paper", allocation=first_only, refit_every=30)
    assert sum(asked) == sum(e.stage == "allocation" for e in result.history) > 0


@pytest.mark.slow
def test_a_noise_free_objective_is_hardly_replicated():
    result = run(bowl, budget=70)
    assert len({e.point for e in result.history}) >= 65
    assert result.mean == bowl(result.x) == min(e.value for e in result.history) < 1e-5
    assert result.sem == 0


@pytest.mark.slow
def test_the_reported_mean_is_not_flattered():
    def noise(x, seed):
        return np.random.default_rng(seed).normal()

    results = [run(noise, budget=24, seed=seed) for seed in range(16)]
    means, sems = np.array([(result.mean, result.sem) for result in results]).T
    # The lowest of twenty draws averages -1.9.
    assert abs(means.mean()) < 0.35 and 0.5 < means.std() / sems.mean() < 1.7


def test_equal_closing_values_do_not_claim_certainty():
    calls = itertools.count()
    result = run(lambda x, seed: noisy_bowl(x, seed) if next(calls) < 26 else 0.0)
    assert result.mean == 0 and 0.002 < result.sem < 0.02


def test_values_whose_squares_overflow():
    assert bowl(run(lambda x, seed: 1e200 * noisy_bowl(x, seed)).x) < 0.02


@pytest.mark.slow
def test_integer_log_scale_and_fixed_inputs():
    def objective(x):
        return (x[0] - 7) ** 2 / 50 + (np.log10(x[1]) + 4) ** 2

    bounds = [(1, 20), (1e-6, 1.0), (3.5, 3.5)]
    result = run(objective, bounds, 40, integer=[0], log_scale=[1], x0=[2, 0.1, 3.5])
    X = np.array([e.x for e in result.history])
    assert X[0].tolist() == [2, 0.1, 3.5] and (X[:, 0] % 1 == 0).all() and (X[:, 2] == 3.5).all()
    assert result.x[0] == 7 and result.x[1] == pytest.approx(1e-4, rel=0.2)
    predicted = result.model.posterior(torch.tensor([[10, 1e-3, 3.5]]).double()).mean.item()
    assert predicted == pytest.approx(objective([10, 1e-3]), abs=0.2)


def test_a_small_integer_space_is_covered_then_replicated():
    result = run(lambda x: abs(x[0] - 2) + x[1], [(0, 3), (0, 1)], 30, integer=[0, 1])
    assert len({e.point for e in result.history}) == 8
    assert result.x.tolist() == [2, 0] and result.n_evaluations == 30


@pytest.mark.slow
def test_callback_and_time_limit_stop_the_run():
    seen = []
    result = run(callback=lambda evaluation: seen.append(evaluation) or len(seen) == 17)
    assert (result.n_evaluations, result.stop_reason) == (17, "callback")
    assert [e.value for e in seen] == [e.value for e in result.history]
    result = run(lambda x: time.sleep(0.3) or bowl(x), budget=1000, time_limit=1.0)
    assert result.n_evaluations <= 4 and result.stop_reason == "time_limit"


def test_progress_bar_shows_the_best_value(capsys):
    run(progress=True)
    shown = capsys.readouterr().err
    assert "30/30" in shown and "best " in shown


def test_result_prints_converts_and_pickles():
    result = run()
    assert "minimum" in str(result) and "30 calls" in str(result)
    frame = result.history.to_frame()
    assert frame.x2.tolist() == [e.x[2] for e in result.history]
    assert pd.DataFrame(result.history).value.tolist() == frame.value.tolist()
    assert Counter(frame.stage)["confirmation"] == 4
    corner = torch.tensor([[0.6, 0.4, 0.5]]).double()
    copied = pickle.loads(pickle.dumps(result))
    assert copied.model.posterior(corner).mean.item() == pytest.approx(0.18, abs=0.08)


@pytest.fixture(scope="module")
def short_run():
    return trace(run(budget=14))


def scribble(x, seed):
    value = noisy_bowl(x, seed)
    x[:] = -1
    return value


@pytest.mark.parametrize(
    "objective",
    [
        scribble,
        lambda x, seed: np.float64(noisy_bowl(x, seed)),
        lambda x, seed=None: np.array([noisy_bowl(x, seed)]),
        lambda x, *, seed: torch.tensor(
            [[noisy_bowl(x, seed)]], dtype=torch.double, requires_grad=True
        ),
    ],
)
@pytest.mark.slow
def test_kinds_of_objective_give_the_same_run(objective, short_run):
    assert trace(run(objective, budget=14)) == short_run


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1, 1e9)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_units_and_dtypes(scale, shift, dtype):
    bounds = torch.tensor([[0, 0, -1e6], [1e-6, 1e4, 1e6]], dtype=dtype)

    def objective(x, seed):
        assert x.dtype == dtype and ((bounds[0] <= x) & (x <= bounds[1])).all()
        return shift + scale * noisy_bowl(x / bounds[1], seed)

    result = run(objective, bounds, 35)
    assert bowl(result.x / bounds[1]) < 0.02 and abs(result.mean - shift) < 0.06 * scale
    assert result.model.posterior(result.x[None]).mean.dtype == dtype


@pytest.mark.slow
def test_one_input_and_a_constant_objective():
    assert run(lambda x: (x[0] - 2) ** 2, [(0, 5)], 20).x[0] == pytest.approx(2, abs=0.05)
    flat = run(lambda x: 4)
    assert (flat.mean, flat.sem) == (4, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [[0, 1], [2, 3]]}, r"\[\(0.0, 1.0\), \(2.0, 3.0\)\].*np.array"),
        ({"bounds": [(1, 0)]}, "bounds.*low end first"),
        ({"bounds": [(0, np.inf)]}, "bounds.*finite"),
        ({"bounds": [(1, 1)]}, "bounds.*fixes every"),
        ({"bounds": np.ones((3, 2))}, "bounds.*2 x d"),
        ({"bounds": [("a", "b")]}, "bounds.*real numbers"),
        ({"budget": 3}, "budget.*at least 4"),
        ({"budget": 20.5}, "budget"),
        ({"budget": 10**8}, "budget.*limit"),
        ({"initial_points": 31}, "budget.*initial_points"),
        ({"log_scale": [0]}, "log_scale"),
        ({"integer": [3]}, "integer"),
        ({"x0": [2, 0, 0]}, "x0"),
        ({"acquisition": "best"}, "acquisition"),
        ({"model_options": {"kernel": "cubic"}}, "kernel"),
        ({"executor": 4}, "executor"),
        ({"workers": 2}, "executor"),
        ({"catch": ["ValueError"]}, "catch"),
        ({"time_limit": 0}, "time_limit"),
    ],
)
def test_bad_input_is_named_before_any_call(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(lambda x: pytest.fail("called"), **arguments)
