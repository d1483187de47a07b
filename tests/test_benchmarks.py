"""The benchmark problems are right, and each peer solves a problem that it should."""

import shutil

import cv2
import numpy as np
import pytest
import torch

from benchmarks import run, suite
from benchmarks.harness import RESULTS, seeded_and_quiet
from benchmarks.methods import METHODS
from benchmarks.operations import counted
from benchmarks.problems import PROBLEMS, SUITE, Problem
from benchmarks.problems.viola_jones import CASCADE, load_images, stage_scores, windows_of
from benchmarks.report.__main__ import redraw
from benchmarks.report.runs import Runs
from benchmarks.rivals import RIVALS
from benchmarks.rivals.lean_gp import LeanGP
from benchmarks.scores import Scores
from benchmarks.table import add_case, read_cases, read_runs
from benchmarks.trial import Trial
from tests.helpers import ROOT, points


def test_viola_jones_scorer_agrees_with_opencv():
    windows = np.array([w for image in load_images(None)[0] for w in windows_of(image)])
    scores, thresholds = stage_scores(windows)
    cascade = cv2.CascadeClassifier(str(CASCADE))
    expected = [len(cascade.detectMultiScale(window, minNeighbors=0)) > 0 for window in windows]
    assert 100 < sum(expected) < len(expected) / 2
    assert (scores >= thresholds - 1e-5).all(1).tolist() == expected


def test_viola_jones_takes_a_folder(tmp_path, monkeypatch):
    images, labels = load_images(None)
    for i, (image, is_face) in enumerate(zip(images, labels, strict=True)):
        (folder := tmp_path / ("faces" if is_face else "other")).mkdir(exist_ok=True)
        cv2.imwrite(str(folder / f"{i:03}.png"), image)
    defaults = torch.full((22,), 2 / 3)
    expected = PROBLEMS["viola-jones"](0).score(defaults)
    monkeypatch.setenv("MAMBO_FACES", str(tmp_path))
    assert PROBLEMS["viola-jones"](0).score(defaults) == expected < 15


@pytest.mark.parametrize("name", SUITE)
def test_problems_are_seeded_and_noisy_as_stated(name):
    first, second = PROBLEMS[name](1), PROBLEMS[name](1)
    x = 0.4 + 0.2 * torch.rand(first.dim, dtype=torch.double)
    values = [first.observe(x) for _ in range(4)]
    assert values[0] == second.observe(x)
    noise_free = ("ellipsoid", "bent-cigar", "weierstrass", "schwefel")
    assert (len(set(values)) == 1) == (name in noise_free)


@pytest.mark.parametrize("rival", RIVALS)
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
        ("stock", 104, 2),
    ],
)
def test_peers_solve_an_easy_problem(method, budget, active):
    def height(x):
        return float((x[:active] - 0.57).square().sum())

    trial = Trial(Problem(3, active, height, height), budget, seed=0)
    with seeded_and_quiet(0):
        METHODS[method].run(trial)
    assert trial.summary()["score"][budget] < height(torch.full((3,), 0.5)) / 20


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


def test_ratios_start_from_the_best_value_where_the_optimum_is_unknown():
    values = {"mambo": [10, 12, 13], "cma": [14, 18, 30], "turbo": [11, 14, 15]}
    scores = Scores(
        {
            (problem, method, 500, seed): {"scores": {500: value}}
            for problem in ("sphere", "rover")
            for method, column in values.items()
            for seed, value in enumerate(column)
        }
    )
    assert scores.ratio("sphere", ["cma"]) == 12 / 18
    assert scores.ratio("rover", ["cma", "turbo"]) == 2 / 4
    assert "| cma | 0.41 (0.25 to 0.67) | – |" in scores.summary()


def test_the_suite_resumes(tmp_path, capsys):
    arguments = "--problems styblinski --methods mambo cma --seeds 1 --budget 30 --out"
    for expected_lines in (2, 0):
        suite.main([*arguments.split(), str(tmp_path / "runs.csv")])
        assert len(capsys.readouterr().out.splitlines()) == expected_lines
    assert [list(run["scores"]) for run in read_runs(tmp_path / "runs.csv").values()] == [[30]] * 2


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
