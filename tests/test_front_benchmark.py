"""The problems with several objectives are right, and so are the rivals and the scores."""

import numpy as np
import pytest
import torch
from botorch.acquisition.multi_objective import logei
from pymoo.indicators.hv import HV
from scipy.optimize import minimize

from benchmarks import fronts
from benchmarks.problems.fronts import PROBLEMS, FrontProblem, hypervolume
from benchmarks.report.fronts import FrontScores, coverage, summary
from benchmarks.rivals.fronts import Calls, spread_weights
from benchmarks.table import read_cases
from tests.helpers import points


@pytest.mark.parametrize("name", PROBLEMS)
def test_calls_are_seeded_and_average_to_the_truth(name):
    problem = PROBLEMS[name](1)
    x = points(problem.dim)
    calls = torch.stack([problem.observe(x) for _ in range(600)])
    assert torch.equal(calls[0], PROBLEMS[name](1).observe(x))
    assert not torch.equal(calls[0], PROBLEMS[name](2).observe(x))
    sems = calls.std(0) / len(calls) ** 0.5
    assert ((calls.mean(0) - problem.truth(x[None])[0]).abs() < 3.5 * sems + 1e-9).all()
    assert tuple((sems < 1e-9).nonzero().flatten().tolist()) == problem.noise_free
    moved = problem.truth(x + 0.1 * torch.eye(problem.dim)) - problem.truth(x[None])
    assert (moved.abs().amax(1) > 1e-12).sum() == problem.active_dim


def least_loss(problem, cost):
    """By SciPy: the point with the least second objective whose first is `cost`, and that value."""

    def means(x):
        return (problem.truth(torch.tensor(x)[None])[0] / problem.reference).numpy()

    found = minimize(
        lambda x: means(x)[1],
        np.full(problem.dim, 0.5),
        bounds=[(0, 1)] * problem.dim,
        constraints={"type": "eq", "fun": lambda x: means(x)[0] - cost},
    )
    return found.x, found.fun


@pytest.mark.parametrize("name", [name for name in PROBLEMS if not name.startswith("dtlz")])
@pytest.mark.slow
def test_the_best_front_is_what_a_solver_finds_and_lies_off_the_diagonal(name):
    problem, cost = PROBLEMS[name](3), 0.7 if name == "facilities" else 0.19
    x, loss = least_loss(problem, cost)
    best = problem.best_values() / problem.reference
    known = best[best[:, 0] <= cost + 5e-4, 1].min()
    # Contamination has many local optima, and the solver finds one of them.
    assert -0.005 < loss - known < (0.1 if name == "contamination" else 0.005)
    assert x[abs(x - 0.5) > 1e-3].std() > 0.15


@pytest.mark.parametrize(("name", "norm"), [("dtlz1", 1), ("dtlz2", 2)])
def test_exact_volumes_agree_with_sampling(name, norm):
    problem = PROBLEMS[name](0)

    def size(x):
        return float(problem.truth(torch.tensor(x)[None]).norm(norm))

    found = minimize(size, np.full(problem.dim, 0.5), bounds=[(0, 1)] * problem.dim)
    assert found.fun == pytest.approx(1, abs=1e-4)
    samples = problem.reference * points(100_000, len(problem.reference))
    dominated = (samples.norm(norm, 1) >= 1).double().mean() * problem.reference.prod()
    assert problem.exact_volume == pytest.approx(float(dominated), rel=0.005)


@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_hypervolume_agrees_with_pymoo(objectives):
    values, reference = points(20, objectives), torch.full((objectives,), 0.9).double()
    expected = HV(ref_point=reference.numpy())(values.numpy())
    assert hypervolume(values, reference) == pytest.approx(expected) and expected > 0
    assert hypervolume(values + 1, reference) == 0
    weights = spread_weights(objectives)
    assert len(weights.unique(dim=0)) == 5 and weights.sum(1).tolist() == pytest.approx([1] * 5)


def two_bowls():
    centres = torch.tensor([[0.1, 0.8], [0.3, 0.9]]).double()

    def truth(X):
        return torch.cdist(X, centres)

    reference, along = torch.full((2,), 0.3).double(), torch.linspace(0, 1, 200).double()[:, None]
    best = truth(centres[0].lerp(centres[1], along))
    return FrontProblem(2, 2, "flat", reference, truth, lambda x: truth(x[None])[0], lambda: best)


@pytest.mark.parametrize(
    ("method", "budget"), [("nsga2-20", 205), ("optuna", 100), ("qlognehvi", 16), ("weighted", 121)]
)
@pytest.mark.slow
def test_rivals_share_our_start_and_find_an_easy_front(method, budget, monkeypatch):
    monkeypatch.setattr(logei, "_try_load_fused_kernel", lambda: None)  # It compiles for a minute.
    problem = two_bowls()
    calls = Calls(problem, budget, seed=0)
    with fronts.seeded_and_quiet(0):
        answer = fronts.RIVALS[method](calls)
    starts = calls.starting_points()
    assert not calls.remaining and torch.cdist(starts, calls.X[:12]).amin(1).max() < 1e-6
    found, first, best = (
        hypervolume(values, problem.reference)
        for values in (problem.truth(answer), problem.truth(starts), problem.best_values())
    )
    assert first < 0.5 * best < found


@pytest.mark.slow
def test_pareto_starts_where_the_rivals_do_and_its_means_are_read_in_order():
    calls = Calls(two_bowls(), 30, seed=0)
    X, reported = fronts.ours(calls)
    assert torch.cdist(calls.starting_points(), calls.X[:12]).amin(1).max() < 1e-6
    np.testing.assert_allclose(reported["means"], calls.problem.truth(X))
    assert len(X) > 1 and not np.any(reported["sems"])


def test_scores_ratios_and_coverage_of_known_answers():
    def run(*values, **reported):
        return {"seconds": 1.0, "values": list(values)} | reported

    # The front of zdt2 is 1 - f², which leaves 2/3 of the reference's 1.44 undominated.
    best, corners = 1.44 - 2 / 3, [[0, 1], [1, 0]]
    scores = FrontScores(
        {
            "zdt2/mambo/600/0": run(*corners, means=[[0, 1.3], [1.1, 0]], sems=[[0.1, 0.1]] * 2),
            "zdt2/nsga2-20/600/0": run([2, 0]),
            "zdt2/nsga2-50/600/0": run([0, 1]),
            "facilities/mambo/600/0": run([90, 9], means=[[90, 5]], sems=[[0, 1]]),
        }
    )
    assert scores.of("zdt2", "mambo") == pytest.approx([100 - 44 / best], abs=0.05)
    assert scores.of("zdt2", "nsga2-20") == [100]
    assert scores.ratio("zdt2", ["nsga2-20", "nsga2-50"]) == pytest.approx(0.62, abs=0.005)
    assert "| NSGA-II | 1 | – |" in summary(scores, ["zdt2"])  # One problem gives no interval.
    # The cost of facilities has no noise, so it does not count as covered.
    assert "| All | 2 | 1.5 | 60 | 33.3 |" in coverage(scores, ["zdt2", "facilities"])


def test_an_answer_beyond_the_best_known_front_raises_it():
    scores = FrontScores({"zdt2/optuna/600/0": {"values": [[0.0, 0.0]]}})
    assert scores.of("zdt2", "optuna") == pytest.approx([0])


@pytest.mark.slow
def test_the_command_stores_true_values_and_skips_finished_runs(tmp_path, capsys):
    out = tmp_path / "fronts.jsonl"
    for _ in range(2):
        fronts.main(f"--problems dtlz2 --methods nsga2-20 --seeds 1 --out {out}".split())
    assert capsys.readouterr().out.count("dtlz2/nsga2-20/600/0") == 1
    (run,) = read_cases(out).values()
    assert np.linalg.norm(run["values"], axis=1).min() >= 1
    assert run["values"] == read_cases(fronts.STORED)["dtlz2/nsga2-20/600/0"]["values"]
