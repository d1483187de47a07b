from collections import defaultdict

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from botorch.exceptions.warnings import BotorchWarning
from pymoo.indicators.hv import HV

from botorch_mambo import Choice, MamBO, pareto, plots
from tests.helpers import fitted, noisy_bowl, run


@pytest.fixture(scope="module")
def result():
    def objective(x, seed):
        return None if x[3] > 0.9 else 100 + noisy_bowl(x * [1, 0.8, 1, 1], seed)

    return run(objective, [(0, 1), (0.5, 1), (0, 1), (0, 1)], 60)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", sorted({*plots.__all__} - {"plot_front"}))
@pytest.mark.slow
def test_each_draws_on_the_axes_it_is_given(result, name):
    figure, ax = plt.subplots()
    assert getattr(plots, name)(result, ax) is ax and ax.has_data() and ax.get_xlabel()
    figure.canvas.draw()


def test_progress_shows_the_history(result):
    line = plots.plot_progress(result).lines[0]
    np.testing.assert_equal(line.get_ydata(), [e.best for e in result.history])


def test_importance_bars_cover_all_inputs(result):
    ax = plots.plot_importance(result, top=2)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x0", "x1", "other 2"]
    assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(1)


def test_submodel_bars_are_the_weights():
    model = fitted()
    widths = [bar.get_width() for bar in plots.plot_submodels(model).patches]
    assert widths == pytest.approx(sorted(model.weights.tolist(), reverse=True))


def test_cross_validation_is_in_the_objectives_units(result):
    observed, predicted = plots.plot_cross_validation(result).collections[1].get_offsets().data.T
    assert observed.min() > 99.9 and 0 < np.median(abs(observed - predicted)) < 0.05


def test_replications_add_up(result):
    dots, star = plots.plot_replications(result).collections
    assert dots.get_offsets()[:, 1].sum() == np.isfinite([e.value for e in result.history]).sum()
    at_answer = [e.value for e in result.history if np.array_equal(e.x, result.x)]
    assert star.get_offsets()[0, 1] == np.isfinite(at_answer).sum() >= 4


def test_the_slice_is_the_posterior(result):
    (line,) = [each for each in plots.plot_slice(result).lines if "aggregate" in each.get_label()]
    grid, mean = line.get_data()
    X = torch.tensor(result.x).repeat(len(grid), 1)
    X[:, 0] = torch.tensor(grid)
    np.testing.assert_allclose(mean, result.model.posterior(X).mean[:, 0])
    assert grid[mean.argmin()] == pytest.approx(0.3, abs=0.08)


def test_named_inputs_and_choices():
    def objective(p):
        return (p["rate"] - 0.3) ** 2 + 2 * (p["rule"] == "lifo")

    bounds = {"rule": Choice("fifo", "lifo"), "rate": (0, 1)}
    result = run(objective, bounds, 12, initial_points=10)
    ax = plots.plot_importance(result)
    assert ax.get_yticklabels()[0].get_text() == "rule"
    assert ax.patches[0].get_width() == pytest.approx(result.importance["rule"])
    assert len(plots.plot_replications(result).collections[1].get_offsets()) == 1
    assert plots.plot_slice(result, index="rate").get_xlabel() == "rate"
    ax = plots.plot_slice(result)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["fifo", "lifo"]
    (line,) = [each for each in ax.lines if "aggregate" in each.get_label()]
    assert np.diff(line.get_ydata())[0] == pytest.approx(2, abs=0.5)


@pytest.mark.slow
def test_dollar_signs_and_ordered_options_are_shown_as_they_are():
    tiers = Choice("$5_$10", "$10_$20", "$20_$", ordered=True)
    bounds = {"buy_$_sell_$": (0, 1), "tier": tiers, "shape": Choice(np.eye(2), np.ones((2, 2)))}
    result = run(lambda p: p["buy_$_sell_$"] + tiers.options.index(p["tier"]), bounds, 12)
    slices = [plots.plot_slice(result, index=i) for i in range(2)]
    for ax in (plots.plot_importance(result), plots.plot_replications(result), *slices):
        ax.figure.canvas.draw()
    assert slices[0].get_xlabel() == "buy_$_sell_$"
    assert tuple(label.get_text() for label in slices[1].get_xticklabels()) == tiers.options
    (line,) = [each for each in slices[1].lines if "aggregate" in each.get_label()]
    assert (np.diff(line.get_ydata()) > 0.3).all()


OBJECTIVES = {"cost_$_a_$": "minimize", "gain": "maximize"}


@pytest.fixture(scope="module")
def traded():
    def objective(x, seed):
        cost, gain, heat = np.random.default_rng(seed).normal([x[0], x[0] ** 0.5, x[1]], 0.02)
        return None if x[1] < 0.15 else {"cost_$_a_$": cost, "gain": 100 * gain, "heat": heat}

    options = {"reference": {"cost_$_a_$": 1.1, "gain": 10}, "limits": {"heat": (None, 0.7)}}
    return pareto(objective, [(0, 1)] * 2, 40, OBJECTIVES, seed=0, progress=False, **options)


def sample_means(history):
    """The cost, gain and heat of each point."""
    calls = defaultdict(list)
    for e in history:
        if np.isfinite(e.value):
            calls[e.point].append([e.metrics[name][0] for name in (*OBJECTIVES, "heat")])
    return np.array([np.mean(calls[point], 0) for point in sorted(calls)]).reshape(-1, 3)


def test_the_front_has_its_error_bars_among_the_other_points(traded):
    ax, means = plots.plot_front(traded), sample_means(traded.history)
    inside, outside = (each.get_offsets() for each in ax.collections[:2])
    np.testing.assert_allclose(inside, means[means[:, 2] <= 0.7, :2])
    np.testing.assert_allclose(outside, means[means[:, 2] > 0.7, :2])
    ((dots, _, bars),), frame = ax.containers, traded.front.to_frame()
    np.testing.assert_allclose(dots.get_xydata(), frame[list(OBJECTIVES)])
    for i, name in enumerate(OBJECTIVES):
        lengths = np.ptp(bars[i].get_segments(), axis=1)[:, i]
        np.testing.assert_allclose(lengths, 2 * 1.96 * frame[f"{name}_sem"])
    assert (ax.lines[-2].get_xdata()[0], ax.lines[-1].get_ydata()[0]) == (1.1, 10)
    assert ax.get_xlabel() == "cost_$_a_$ (minimize)"
    ax.figure.canvas.draw()


def test_progress_is_the_hypervolume_of_the_means_within_limits_so_far(traded):
    line, mark = plots.plot_progress(traded).lines
    expected = []
    for calls in range(1, 41):
        means = sample_means(traded.history[:calls])
        expected.append(HV(ref_point=np.array([1.1, -10]))(means[means[:, 2] <= 0.7, :2] * [1, -1]))
    np.testing.assert_allclose(line.get_xydata(), np.c_[1:41, expected])
    assert mark.get_xydata().tolist() == [[40, traded.hypervolume]] and expected[-1] > 40


def test_replications_of_a_front_add_up(traded):
    dots, stars = (each.get_offsets() for each in plots.plot_replications(traded).collections)
    assert dots[:, 1].sum() == np.isfinite([e.value for e in traded.history]).sum() < 40
    assert len(stars) == len(traded.front)
    cost, gain, _ = sample_means(traded.history).T
    assert (dots[:, 0] - 1 == ((cost < cost[:, None]) & (gain > gain[:, None])).sum(1)).all()


def told(rows, **options):
    """The result of a loop that holds only these values of objectives `a`, `b`, ..."""
    objectives = dict.fromkeys("abcd"[: len(rows[0])], "minimize")
    loop = MamBO([(0, 1)], objectives=objectives, deterministic=True, seed=0, **options)
    X = np.linspace(0, 1, len(rows))[:, None]
    loop.add(X, [dict(zip(objectives, row, strict=True)) for row in rows])
    return loop.result()


def test_each_pair_of_four_objectives_has_a_panel():
    rows = (np.eye(4) + [0, 10, 20, 30]).tolist()
    ax = plt.subplots()[1]
    assert plots.plot_front(told(rows), ax) is ax
    pairs = [panel.get_xlabel()[0] + panel.get_ylabel()[0] for panel in ax.child_axes]
    assert pairs == ["ab", "ac", "ad", "bc", "bd", "cd"]
    for pair, panel in zip(pairs, ax.child_axes, strict=True):
        expected = [[row["abcd".index(name)] for name in pair] for row in rows]
        assert sorted(panel.containers[0][0].get_xydata().tolist()) == sorted(expected)


def test_a_far_worse_point_does_not_squeeze_the_front():
    ax = plots.plot_front(told([[0, 1], [1, 0], [1e6, 1e6]]))
    assert -0.2 < ax.get_xlim()[0] < 0 and 1 < ax.get_xlim()[1] < 2


def test_a_front_short_of_the_reference_is_drawn_with_no_hypervolume():
    with pytest.warns(BotorchWarning, match="No point beats"):
        result = told([[0, 1], [1, 0]], reference={"a": -5, "b": -5})
    low, high = plots.plot_front(result).get_xlim()
    assert low < -5 and high > 1
    assert not plots.plot_progress(result).lines[0].get_ydata().any()


@pytest.mark.parametrize("name", ["front", "progress", "replications"])
def test_a_run_whose_calls_all_failed_draws_no_points(name):
    with pytest.raises(RuntimeError, match="all failed") as caught:
        pareto(lambda x: None, [(0, 1)], 20, OBJECTIVES, progress=False)
    ax = getattr(plots, f"plot_{name}")(caught.value.partial_result)
    ax.figure.canvas.draw()
    assert not any(len(dots.get_offsets()) for dots in ax.collections)


@pytest.mark.parametrize("name", ["importance", "submodels", "cross_validation", "slice"])
def test_plots_of_the_model_refuse_a_front(traded, name):
    with pytest.raises(TypeError, match="`ParetoResult` has none. Use `plot_front`"):
        getattr(plots, f"plot_{name}")(traded)
    assert not plt.get_fignums()


def test_the_front_plot_refuses_one_objective(result):
    with pytest.raises(TypeError, match="use `plot_progress`"):
        plots.plot_front(result)
