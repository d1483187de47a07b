"""The benchmark problems are right, and each peer solves a problem that it should."""

import shutil

import cv2
import numpy as np
import pytest
import torch

from benchmarks import run
from benchmarks.harness import RESULTS, run_missing, seeded_and_quiet
from benchmarks.methods import METHODS, ours
from benchmarks.operations import counted
from benchmarks.problems import PROBLEMS, Problem
from benchmarks.problems.viola_jones import CASCADE, load_images, stage_scores, windows_of
from benchmarks.report.__main__ import redraw
from benchmarks.report.runs import Runs
from benchmarks.rivals import RIVALS
from benchmarks.rivals.lean_gp import LeanGP
from benchmarks.rivals.start import starting_points
from benchmarks.table import add_case, read_cases, read_runs
from benchmarks.testbed.families import make
from benchmarks.trial import Trial
from botorch_mambo import MamBO
from tests.helpers import ROOT, points


def test_viola_jones_scorer_agrees_with_opencv():
    windows = np.array([w for image in load_images(None)[0] for w in windows_of(image)])
    scores, thresholds = stage_scores(windows)
    cascade = cv2.CascadeClassifier(str(CASCADE))
    expected = [len(cascade.detectMultiScale(window, minNeighbors=0)) > 0 for window in windows]
    assert 100 < sum(expected) < len(expected) / 2
    assert (scores >= thresholds - 1e-5).all(1).tolist() == expected


@pytest.mark.slow
def test_viola_jones_takes_a_folder(tmp_path, monkeypatch):
    images, labels = load_images(None)
    for i, (image, is_face) in enumerate(zip(images, labels, strict=True)):
        (folder := tmp_path / ("faces" if is_face else "other")).mkdir(exist_ok=True)
        cv2.imwrite(str(folder / f"{i:03}.png"), image)
    defaults = torch.full((22,), 2 / 3)
    expected = PROBLEMS["viola-jones"](0).score(defaults)
    monkeypatch.setenv("MAMBO_FACES", str(tmp_path))
    assert PROBLEMS["viola-jones"](0).score(defaults) == expected < 15


@pytest.mark.parametrize("name", PROBLEMS)
def test_problems_are_seeded_and_noisy(name):
    first, second = PROBLEMS[name](1), PROBLEMS[name](1)
    x = 0.4 + 0.2 * points(first.dim)
    values = [first.observe(x) for _ in range(4)]
    assert values[0] == second.observe(x) and len(set(values)) > 1


@pytest.mark.parametrize("key", [("discrete", 1), ("discrete", 2), ("simulation", 1)])
def test_the_rivals_start_where_we_do_on_discrete_problems(key):
    trial = Trial(problem := make(*key).as_problem(), 500, seed=3)
    theirs = starting_points(trial)
    requests = MamBO(**trial.declared_space(), seed=3, budget=500).ask(len(theirs))
    own = [problem.observe(trial.in_cube(request.x)) for request in requests]
    assert own == pytest.approx(list(map(make(*key).as_problem().observe, theirs)))


def mixed_problem(categorical):
    """One continuous input, and four of five levels. Unordered levels reward only a match."""
    best = torch.tensor([4, 0, 3, 1])

    def height(x):
        gaps = ((5 * x[1:]).long().clamp(max=4) - best).abs()
        return float((x[0] - 0.8) ** 2 + gaps[:2].sum() + gaps[2:].clamp(max=1).sum())

    levels = dict.fromkeys(range(1, 5), 5)
    return Problem(5, 5, height, height, levels=levels, categorical=categorical)


@pytest.mark.parametrize("rival", ["catcmawm", "one-at-a-time", "tpe"])
def test_discrete_rivals_find_every_level(rival):
    trial = Trial(mixed_problem([3, 4]), 300, seed=0)
    RIVALS[rival](trial)
    assert trial.calls == 300 and trial.summary()["score"][300] < 0.01


def test_each_input_is_declared_as_its_own_kind():
    trial = Trial(mixed_problem([3, 4]), 10, seed=0)
    bounds, integer = trial.declared_space().values()
    assert integer == [1, 2] and (bounds["x0"], bounds["x1"]) == ((0, 1), (0, 4))
    assert bounds["x3"].options == (0, 1, 2, 3, 4)
    point = dict(zip(bounds, [0.25, 0, 4, 2, 1], strict=True))
    assert trial.in_cube(point).tolist() == [0.25, 0.1, 0.9, 0.5, 0.3]


@pytest.mark.slow
def test_32_calls_stay_in_flight_and_return_in_a_seeded_random_order(monkeypatch):
    class Recorded(ours.OpenLoop):
        def tell(self, request, values):
            told.append(request.id)
            pending.append(sum(each.replications for each in self.pending))
            super().tell(request, values)

    monkeypatch.setattr(ours, "OpenLoop", Recorded)
    told, pending = [], []
    for _ in range(2):
        trial = Trial(PROBLEMS["branin-2d"](0), 70, seed=0, checkpoints=())
        ours.mambo(trial, in_flight=32, slow=True, initial_points=50)
    assert min(pending[:10]) == 32 and len(told) == 140  # More are pending while some wait.
    assert told[:70] == told[70:] and told[:10] != sorted(told[:10])


@pytest.mark.parametrize("noise_sd", [0, 1e-3])
@pytest.mark.parametrize("rival", ["cobyqa", "pybads", "cma"])
@pytest.mark.slow
def test_small_rivals_solve_a_bowl_within_their_calls(rival, noise_sd):
    def height(x):
        return float((x - 0.72).square().sum())

    rng, budget = np.random.default_rng(0), 250 if "cma" in rival else 60
    problem = Problem(
        2, 2, lambda x: height(x) + rng.normal(0, noise_sd), height, is_noisy=noise_sd > 0
    )
    trial = Trial(problem, budget, seed=0, checkpoints=())
    with seeded_and_quiet(0):
        RIVALS[rival](trial)
    assert trial.calls == budget and trial.summary()["score"][budget] < max(2 * noise_sd, 1e-6)


@pytest.mark.parametrize("rival", sorted(RIVALS.keys() - {"pybads"}))
@pytest.mark.slow
def test_rivals_solve_an_easy_problem_within_their_calls(rival):
    def height(x):
        return float((x - 0.62).square().sum())

    budget = {"plain-gp": 25, "turbo": 50}.get(rival, 150)
    trial = Trial(Problem(3, 3, height, height), budget, seed=0)
    with seeded_and_quiet(0):
        RIVALS[rival](trial)
    summary = trial.summary()
    assert summary["calls"] == budget
    assert summary["score"][budget] < height(torch.full((3,), 0.5)) / 5


@pytest.mark.parametrize("matern", [False, True])
def test_the_rivals_gradient_matches_finite_differences(matern):
    X, y, theta = points(15, 3), points(15, seed=2), points(6, seed=3) - 1

    def loss(theta):
        return LeanGP(X, y, theta, matern).loss_and_gradient()[0]

    steps = 1e-6 * torch.eye(6, dtype=torch.double)
    slopes = torch.stack([(loss(theta + step) - loss(theta - step)) / 2e-6 for step in steps])
    assert torch.allclose(LeanGP(X, y, theta, matern).loss_and_gradient()[1], slopes, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "budget", "active"),
    [
        ("rembo", 104, 1),
        ("hesbo", 104, 1),
        ("alebo", 92, 1),
        ("turbo", 180, 2),
    ],
)
@pytest.mark.slow
def test_peers_solve_an_easy_problem(method, budget, active):
    def height(x):
        return float((x[:active] - 0.57).square().sum())

    trial = Trial(Problem(3, active, height, height), budget, seed=0)
    with seeded_and_quiet(0):
        METHODS[method].run(trial)
    assert trial.summary()["score"][budget] < height(torch.full((3,), 0.5)) / 20


@pytest.mark.slow
def test_the_docs_hold_the_figures_of_the_stored_results(tmp_path):
    shutil.copytree(ROOT / "docs", tmp_path / "docs", ignore=shutil.ignore_patterns("figures"))
    shutil.copy(ROOT / "README.md", tmp_path)
    redraw(RESULTS, tmp_path)
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        assert (tmp_path / page.relative_to(ROOT)).read_text() == page.read_text(), "make report"
    drawn, kept = ({path.name for path in root.glob("docs/figures/*")} for root in (tmp_path, ROOT))
    assert drawn == kept


def store(path, problem, calls, scores_by_method):
    for method, scores in scores_by_method.items():
        for seed, score in enumerate(scores):
            add_case(path, f"{problem}/{method}/{calls}/{seed}", {"score": {calls: score}})


def test_verdicts_need_a_significant_difference(tmp_path):
    path = tmp_path / "runs.jsonl"
    store(path, "branin", 80, {"paper": [1, 2, 3], "rembo": [2, 3, 90], "hesbo": [11, 12, 13]})
    runs = Runs(path)
    assert runs.verdict("branin", "paper", "rembo", 80) == "similar"
    assert runs.verdict("branin", "paper", "hesbo", 80) == "better"
    assert runs.verdict("branin", "hesbo", "paper", 80) == "worse"


def test_a_run_under_limits_is_stored_once_with_its_excess(tmp_path):
    results = iter([{"seconds": 1, "score": {9: 2}, "excess": {9: 3}}])
    run_missing(tmp_path / "runs.csv", [("p", "m", 9, 0)] * 2, lambda key: next(results))
    stored = {key[0]: run["scores"] for key, run in read_runs(tmp_path / "runs.csv").items()}
    assert stored == {"p": {9: 2}, "p-excess": {9: 3}}


@pytest.mark.slow
def test_the_runner_resumes(tmp_path, capsys):
    arguments = "--problems branin-2d --methods paper turbo --seeds 1 --budget 84 --out"
    for expected_lines in (2, 0):
        run.main([*arguments.split(), str(tmp_path / "runs.jsonl")])
        assert len(capsys.readouterr().out.splitlines()) == expected_lines
    assert [result["calls"] for result in read_cases(tmp_path / "runs.jsonl").values()] == [84] * 2


def test_operations_and_synchronisations_are_counted():
    x = points(3)
    assert counted(lambda: (x + x).sum()) == {"operations": 2, "synchronisations": 0}
    for waiting in (x.tolist, x.sum().item, x.nonzero, lambda: x[x > 0.5]):
        assert counted(waiting)["synchronisations"] == 1
