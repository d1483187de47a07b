"""The report, the command that prints a stored run, and what the plots say of the answer."""

import base64
import pickle
import sqlite3
import zipfile
from contextlib import closing
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from botorch.exceptions.warnings import BotorchWarning

from botorch_mambo import Choice, MamBO, Result, load_result, plots
from botorch_mambo.__main__ import main
from tests.helpers import BOX, SAMPLES, python, run

NAME, OPTION = "<script>$a$ 温度</script>", '"><img src=x>{{ 7 * 7 }}'
ERROR = "</td><script>tripped\x1b[2J at"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    def picture_texts(self):
        """It fails unless every link is a well-formed picture that the page itself holds."""
        encoded = [link.removeprefix("data:image/svg+xml;base64,") for link in self.links]
        pictures = [ElementTree.fromstring(base64.b64decode(each)) for each in encoded]
        return [[text.strip() for text in picture.itertext()] for picture in pictures]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    def objective(p, seed):
        if p[NAME] > 0.8:
            raise OSError(f"{ERROR} {p[NAME]}")
        return (p[NAME] - 0.3) ** 2 + (p["rule"] == "b") + np.random.default_rng(seed).normal() / 99

    path = tmp_path_factory.mktemp("report") / "run.db"
    bounds, x0 = {NAME: (0, 1), "rule": Choice(OPTION, "b")}, [[0.6, "b"], [0.9, "b"], [1, "b"]]
    return path, run(objective, bounds, 30, x0=x0, catch=OSError, storage=path)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_report_has_every_part_and_keeps_users_text_as_text(stored, tmp_path):
    (_, result), path = stored, tmp_path / "report.html"
    result.to_html(path)
    page, failed = Page(path), sum(e.error is not None for e in result.history)
    assert not page.tags & {"script", "link"} and not plt.get_fignums()
    assert {NAME, OPTION, "Minimum, measured", "Gain over the start"} <= set(page.texts)
    cause = page.texts.index(f"OSError: {ERROR} 0.9")
    assert page.texts[cause + 1] == str(failed) and failed > 1
    mean, sem = map(float, page.texts[page.texts.index("Minimum, measured") + 1].split(" ± "))
    assert (mean, sem) == pytest.approx((result.mean, result.sem), abs=result.sem / 10)
    calls, time, importance, _, check = page.picture_texts()
    assert "calls" in calls and "seconds" in time and NAME in importance and "predicted" in check


def test_the_plots_mark_x0_and_tell_a_measured_answer_from_an_estimate(stored):
    def labelled(ax):
        handles, labels = ax.get_legend_handles_labels()
        return {label.partition(":")[0]: each for each, label in zip(handles, labels, strict=True)}

    result = stored[1]
    drawn = labelled(plots.plot_progress(result))
    start = result.mean + result.improvement_over()[0]
    assert "result, measured" in drawn and drawn["x0"].get_ydata()[0] == pytest.approx(start)
    assert labelled(plots.plot_slice(result, index=0))["x0"].get_xdata()[0] == 0.6
    assert labelled(plots.plot_slice(result, index=1))["x0"].get_xdata()[0] == 1
    assert labelled(plots.plot_replications(result))["x0"].get_offsets()[0, 1] >= 4
    loop = MamBO([(0, 1)])
    loop.add([[0], [1]], [[1, 2], [3, 4]])
    drawn = labelled(plots.plot_progress(loop.result()))
    assert "result, estimated" in drawn and "x0" not in drawn


def test_a_report_without_a_model_says_so(stored, tmp_path, monkeypatch):
    def singular(_):
        raise torch.linalg.LinAlgError("singular")

    monkeypatch.setattr(Result, "importance", property(singular))
    with pytest.warns(BotorchWarning, match="No model could be fitted"):
        stored[1].to_html(path := tmp_path / "report.html")
    assert {NAME, "Progress", "Failures"} <= set(Page(path).texts)


def from_release(archive, name):
    with zipfile.ZipFile(SAMPLES / f"{archive}.zip") as samples:
        (member,) = [each for each in samples.namelist() if each.endswith(f"{name}.pickle")]
        return pickle.loads(samples.read(member))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("archive", "name"), [("loop_pickles_0.1", "result_fitted"), ("loop_pickles_v1", "result_shop")]
)
def test_a_result_of_an_earlier_release_answers_the_new_questions(archive, name, tmp_path):
    result = from_release(archive, name)
    assert result.measured == (result.history[-1].stage == "confirmation")
    first = next(e for e in result.history if np.isfinite(e.value))
    gain, sem = result.improvement_over(first.x)
    assert abs(gain) == pytest.approx(abs(first.value - result.mean), abs=2 * sem) and sem > 0
    assert result.ranges(0.1).keys() == result.importance.keys()
    result.to_html(path := tmp_path / "report.html")
    assert len(Page(path).picture_texts()) == 4  # It has no times.


def test_the_report_of_a_front_lists_its_points(tmp_path):
    _, result = from_release("loop_pickles_v1", "front")
    result.to_html(path := tmp_path / "report.html")
    page = Page(path)
    assert page.texts[page.texts.index("Trade-offs, estimated") + 1] == str(len(result.front))
    assert set(result.objectives) <= set(page.texts) and "Pareto front" in page.picture_texts()[0]


@pytest.mark.parametrize(("budget", "is_measured"), [(24, True), (None, False)])
def test_a_front_is_measured_by_its_closing_calls(budget, is_measured):
    objectives, rng = {"a": "minimize", "b": "maximize"}, np.random.default_rng(0)
    loop, calls = MamBO([(0, 1)], seed=0, budget=budget, objectives=objectives), 0
    while calls < 24:
        for request in loop.ask(8):
            draws = rng.normal(request.x[0], 0.01, (request.replications, 2))
            loop.tell(request, [{"a": a, "b": b} for a, b in draws])
            calls += request.replications
    result = loop.result()
    assert result.measured == is_measured == ("(measured)" in repr(result))


def test_the_command_prints_an_ended_run_and_writes_its_report(stored, tmp_path, capsys):
    path, before = stored[0], stored[0].read_bytes()
    assert main([str(path), "--html", str(tmp_path / "report.html")]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith(repr(load_result(path))) and "30 of 30 calls made" in printed
    assert "tripped\\x1b[2J" in printed and "live" not in printed
    assert NAME in Page(tmp_path / "report.html").texts
    assert main([str(path), "--html", str(path)]) == 1 and path.read_bytes() == before


@pytest.mark.slow
def test_the_command_reads_a_live_run_before_and_after_its_first_value(tmp_path, capsys):
    with MamBO(BOX, seed=0, storage=(path := tmp_path / "run.db")) as loop:
        first, second, _ = loop.ask(3)
        loop.tell(first, [np.nan] * first.replications)
        assert main([str(path)]) == 0
        printed = capsys.readouterr().out
        assert "no result yet" in printed and "2 failed: returned no finite value" in printed
        loop.tell(second, [1.0, 2.0])
        printed = python("-m", "botorch_mambo", path)
    assert "minimum 1.5" in printed and "4 calls made, 1 pending" in printed and "live" in printed


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("missing", "does not exist"),
        ("empty", "holds no run"),
        ("text", "is not a run file"),
        ("database", "another program's"),
    ],
)
def test_a_file_that_holds_no_run_gets_one_line(kind, message, tmp_path, capsys):
    path = tmp_path / "run.db"
    if kind in ("empty", "text"):
        path.write_text("" if kind == "empty" else "a,b\n1,2\n" * 50)
    if kind == "database":
        with closing(sqlite3.connect(path)) as database:
            database.execute("CREATE TABLE other (a)")
    assert main([str(path)]) == 1
    printed = capsys.readouterr()
    assert not printed.out and message in printed.err and printed.err.count("\n") == 1
    assert path.exists() == (kind != "missing")
