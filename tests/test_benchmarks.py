"""The benchmark problems are right, and each peer solves a problem that it should."""

import json
import shutil

import cv2
import numpy as np
import pytest
import torch

from benchmarks import run
from benchmarks.harness import RESULTS, seeded_and_quiet
from benchmarks.methods import METHODS
from benchmarks.problems import MAIN, PROBLEMS, Problem
from benchmarks.problems.viola_jones import CASCADE, load_images, stage_scores, windows_of
from benchmarks.report import quality, targets
from benchmarks.report.__main__ import redraw
from benchmarks.report.runs import Runs
from benchmarks.trial import Trial
from tests.helpers import ROOT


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


@pytest.mark.parametrize("name", MAIN)
def test_problems_are_seeded_and_noisy(name):
    first, second = PROBLEMS[name](1), PROBLEMS[name](1)
    x = 0.4 + 0.2 * torch.rand(first.dim, dtype=torch.double)
    values = [first.observe(x) for _ in range(4)]
    assert values[0] == second.observe(x) and len(set(values)) > 1


@pytest.mark.parametrize(
    ("method", "budget", "active"),
    [
        ("rembo-1", 26, 1),
        ("hesbo-1", 26, 1),
        ("alebo", 92, 1),
        ("turbo-1", 45, 2),
        ("stock-1", 26, 2),
        ("map-saas-1", 26, 2),
        ("optuna-1", 30, 2),
        ("cma-1", 300, 2),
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


def store(folder, problem, calls, scores_by_method):
    (folder / problem).mkdir(exist_ok=True)
    for method, scores in scores_by_method.items():
        for seed, score in enumerate(scores):
            entry = {"problem": problem, "method": method, "seed": seed, "budget": calls}
            path = folder / problem / f"{method}_{calls}_{seed}.json"
            path.write_text(json.dumps(entry | {"score": {calls: score}}))


def test_targets_are_judged_on_the_stored_scores(tmp_path):
    for problem in MAIN:
        store(tmp_path, problem, 480, {"mambo": [1, 2, 3], "stock": [7, 8, 9]})
    store(tmp_path, "branin", 480, {"optuna": [0.1, 0.2, 0.3]})
    store(tmp_path, "san", 480, {"stock": [-9, -8, -7]})
    runs = Runs(tmp_path)
    assert targets.regret_ratio(runs, "mambo") == pytest.approx(0.25)
    assert targets.mean_ranks(runs, MAIN, 480) == {"mambo": 1.1, "stock": 1.9}
    text = targets.tables(runs)["targets"]
    assert "than stock | **missed** | better in 9 of 10 tests; worse than stock on san" in text
    assert "stock's regret | met" in text and "simulators | **missed**" in text
    assert "**missed** | 2 on branin; optuna has 1" in text


def test_comparisons_take_a_peers_better_setting(tmp_path):
    store(tmp_path, "branin", 80, {"mambo": [1, 2, 3], "cma": [2, 3, 90], "cma-1": [11, 12, 13]})
    runs = Runs(tmp_path)
    assert runs.median("branin", "cma", 80) == 3
    assert runs.verdict("branin", "mambo", "cma", 80) == "similar"
    assert runs.verdict("branin", "mambo", "cma-1", 80) == "better"
    assert runs.verdict("branin", "cma-1", "mambo", 80) == "worse"


def test_a_win_must_hold_against_both_settings(tmp_path):
    store(tmp_path, "san", 80, {"mambo": [1, 2, 3], "cma": [2, 20, 90], "cma-1": [11, 12, 13]})
    runs = Runs(tmp_path)
    assert runs.median("san", "cma", 80) == 12
    assert runs.verdict("san", "mambo", "cma", 80) == "similar"


def test_a_short_run_stands_for_more_calls_only_for_a_peer_with_enough_seeds(tmp_path):
    for problem, short in (("branin", [1, 2, 3]), ("camel", [1, 2]), ("price", [10, 11, 12])):
        store(tmp_path, problem, 480, {"stock": [7, 8, 9]})
        store(tmp_path, problem, 120, {"stock-1": short, "mambo": short})
    runs = Runs(tmp_path)
    assert [runs.median(p, "stock", 480) for p in ("branin", "camel", "price")] == [2, 8, 8]
    assert runs.median("branin", "stock", 880) is None
    assert runs.median("branin", "mambo", 480) is None
    assert "| stock | 480 | 3 | 2 | 2 | 1 |" in quality.replications(runs)


def test_the_runner_resumes(tmp_path, capsys):
    arguments = "--problems branin --methods mambo paper random centre --seeds 1 --budget 40"
    for expected_lines in (4, 0):
        run.main([*arguments.split(), "--out", str(tmp_path)])
        assert len(capsys.readouterr().out.splitlines()) == expected_lines
    results = [json.loads(path.read_text()) for path in tmp_path.glob("branin/*.json")]
    assert [result["calls"] for result in results] == [40] * 4
