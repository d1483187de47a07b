"""The test bed's problems repeat, and its regrets, ratios and screens are computed rightly."""

import numpy as np
import pytest

from benchmarks.testbed.__main__ import main
from benchmarks.testbed.families import FAMILIES, make
from benchmarks.testbed.regret import Ratio, log_ratios, log_regrets
from benchmarks.testbed.runs import Run, read
from benchmarks.testbed.screen import Screen


def runs_of(number=0, optimum=np.nan, **scores):
    return {label: Run("small", number, label, each, optimum, 0) for label, each in scores.items()}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_problem_depends_only_on_its_family_and_number(family):
    first, again, other = make(family, 1), make(family, 1), make(family, 25)
    x, elsewhere = (np.full(each.dim, 0.4) for each in (first, other))
    assert first.draw(x, 7) == again.draw(x, 7) != other.draw(elsewhere, 7)
    assert (len({first.draw(x, stream) for stream in range(8)}) > 1) == first.is_noisy


def test_regret_counts_from_the_optimum_or_from_a_little_below_the_best_score():
    known, unknown = runs_of(optimum=1, random=31, a=11, b=1), runs_of(random=31, a=11, b=12)
    assert np.exp([*log_regrets(known).values()]) == pytest.approx([30, 10, 1e-6])
    assert np.exp([*log_regrets(unknown).values()]) == pytest.approx([21, 1, 2])


def test_one_problem_cannot_carry_a_ratio():
    ours = [1e-5, 5, 2, 1]
    table = {("small", i): runs_of(i, 0, random=9, a=each, b=1) for i, each in enumerate(ours)}
    ratio = Ratio.of(log_ratios(table, "a", "b"), ["small"])
    assert (ratio.mean, ratio.count) == (pytest.approx(1), 4) and ratio.low < 0.3 < 3 < ratio.high


def test_a_screen_finds_the_effects_that_were_planted(tmp_path):
    (path := tmp_path / "s.toml").write_text("a = {}\nb = {}\nc = {}")
    screen, effects, rng, table = (
        Screen(path),
        np.array([-0.5, 0, 0.3]),
        np.random.default_rng(0),
        {},
    )
    for number in range(200):
        signs = screen.signs(("small", number))
        logs = [effects @ (signs == side) + 0.2 * rng.normal() for side in (1, -1)]
        scores = dict(zip(screen.labels, np.exp(logs), strict=True))
        table["small", number] = runs_of(number, 0, random=9, **scores)
    count, means, errors = screen.effects(table, ["small"])
    assert count == 200 and means == pytest.approx(effects, abs=0.06)
    assert errors == pytest.approx([0.02] * 3, rel=0.2)


@pytest.mark.slow
def test_runs_resume_and_changed_settings_reach_the_search(tmp_path):
    common = f"--families learning --numbers 100 101 --jobs 1 --out {tmp_path / 'runs.csv'}"
    for command in ("run mambo", "run mambo --label narrow --set first_width=0.01", "run mambo"):
        main(f"{command} {common}".split())
    runs = read(tmp_path / "runs.csv")["learning", 100]
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 1 + len(runs) == 4
    assert runs["random"].score > runs["mambo"].score != runs["narrow"].score
