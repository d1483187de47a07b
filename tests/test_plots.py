import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

from botorch_mambo import Choice, plots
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


@pytest.mark.parametrize("name", plots.__all__)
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
    assert star.get_offsets()[0, 1] >= 5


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
