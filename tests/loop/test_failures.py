import itertools

import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchWarning, OptimizationWarning
from linear_operator.utils.errors import NotPSDError

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.acquisition._dataset import Dataset, Output
from botorch_mambo.acquisition._outliers import ceiling_of
from botorch_mambo.acquisition._region import region
from botorch_mambo.loop._mambo import OpenLoop
from tests.helpers import BOX, ONE_GP, bowl, noisy_bowl, points, run, trace


def raising_at(call, error):
    calls = itertools.count(1)

    def objective(x, seed):
        if next(calls) == call:
            raise error
        return noisy_bowl(x, seed)

    return objective


@pytest.fixture(scope="module")
def unbroken():
    return trace(run())


def cliff(x, failure):
    """The slope leads straight into the region that fails."""
    return failure if x[0] > 0.6 else (x[1] - 0.5) ** 2 - x[0]


def test_every_kind_of_failure_is_recorded_alike():
    first, *others = (
        trace(run(cliff, budget=8, initial_points=8, args=(each,)))
        for each in (None, np.nan, np.inf, -np.inf)
    )
    assert others == [first] * 3 and "nan" in [value for *_, value in first]


@pytest.mark.slow
def test_failed_calls_count_and_steer_the_search_away():
    results = [run(cliff, budget=60, args=(None,), seed=seed) for seed in range(5)]
    has_failed = np.isnan([[e.value for e in result.history] for result in results])
    assert has_failed.shape == (5, 60) and has_failed.any(1).all()
    assert all(result.n_evaluations == 60 and result.mean < -0.5 for result in results)
    assert np.median(has_failed[:, -30:].mean(1)) < 0.6


@pytest.mark.parametrize("n", [300, 4100])
def test_points_are_judged_by_their_nearest_searched(n):
    X, rng = points(n, 2), np.random.default_rng(0)
    failures = rng.binomial(2, 0.8 * X[:, 0].numpy())
    counts = 2 - failures
    objective = Output(counts, *np.zeros((6, n)))
    dataset = Dataset(X, counts > 0, failures, [objective], *np.zeros((3, 0)))
    searched, risks = np.arange(0, n, 1 + n // 2000), np.empty(n)
    for i, x in enumerate(X.numpy()):
        others = searched[searched != i]
        nearest = others[np.linalg.norm(X.numpy()[others] - x, axis=1).argsort()[:6]]
        risks[i] = (failures[i] + 4 * (failures[nearest].sum() / 12)) / 6
    assert dataset.is_flaky.tolist() == (risks > np.quantile(risks[counts > 0], 0.1) + 0.3).tolist()


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
def test_penalties_do_not_blind_the_model(preset):
    X = np.tile(points(30, 3).numpy(), (2, 1))
    values, lost = np.array([noisy_bowl(x, i) for i, x in enumerate(X)]), X[:, 2] > 0.8
    sound = torch.tensor(X[:30][~lost[:30]])
    lost[X[:, 2].argmin()] = preset == "paper"  # Its sample variance would pass for noise.
    data = X, np.where(lost, 1e10, values)
    loop = OpenLoop(BOX, seed=0, preset=preset, data=data, model_options=ONE_GP)
    searcher, result = loop.run.planner.searcher, loop.result()
    view = searcher.view(loop.run.space)
    aggregate = searcher.surrogate.refresh(view.seen).model
    truth = torch.tensor([bowl(x) for x in sound])
    predicted = -aggregate.posterior(sound).mean[:, 0]
    assert torch.corrcoef(torch.stack([predicted, truth]))[0, 1] > 0.8
    assert aggregate.train_targets.min() > -5
    assert view.ranking.noises[0] * view.seen.dataset.unit**2 < 0.05
    for model in (result.model, result.local_model):
        assert (model.posterior(sound).mean[:, 0] - truth).abs().median() < 0.03
        assert model.posterior(torch.tensor(X[lost])).mean.max() < 10


def test_the_size_of_a_penalty_beside_the_optimum_means_nothing_to_the_local_model():
    X = points(16, 2)
    values, lost = np.array([bowl(x) for x in X]), X[:, 0].numpy() > 0.6
    means = [
        OpenLoop(BOX[:2], seed=0, deterministic=True, data=(X, np.where(lost, penalty, values)))
        .result()
        .local_model.posterior(X)
        .mean
        for penalty in (1e6, 1e10)
    ]
    torch.testing.assert_close(*means)
    assert lost.any() and means[0].max() < 10


@pytest.mark.slow
def test_a_run_keeps_away_from_penalties():
    result = run(lambda x, seed: 1e10 if x[2] > 0.7 else noisy_bowl(x, seed), budget=50)
    assert any(e.value == 1e10 for e in result.history)
    assert bowl(result.x) < 0.02 and result.mean < 0.1


@pytest.mark.parametrize(
    ("values", "ceiling"),
    [
        ([1, 2, 3, 4, 1e10, 1e10], 4),
        ([1, 2, 3] + [1e10] * 7, 3),
        ([1, 2, 3, 4, 300], 300),
        ([5, 5, 5], 5),
        ([0, 0, 0, 0, 1], 1),
        ([*range(1, 12), 0, 1e-12, 2e-12, 3e-12, 4e-12], 11),
        ([*range(1, 12), 50, 1e10], 50),
    ],
)
def test_what_counts_as_a_penalty(values, ceiling):
    values = np.array(values, dtype=float)
    assert ceiling_of(values, spread_out=np.arange(len(values)) < 10) == ceiling


def test_an_exception_is_raised_with_the_data(unbroken):
    with pytest.raises(KeyError, match="boom") as caught:
        run(raising_at(20, KeyError("boom")), catch=ValueError)
    assert trace(caught.value.partial_result) == unbroken[:19]


def test_a_named_exception_is_a_failed_call():
    result = run(raising_at(20, KeyError()), catch=(LookupError,))
    assert [i for i, e in enumerate(result.history) if np.isnan(e.value)] == [19]


def test_ctrl_c_returns_everything(unbroken):
    with pytest.warns(BotorchWarning, match="Interrupted"):
        result = run(raising_at(20, KeyboardInterrupt()))
    assert result.stop_reason == "interrupt" and trace(result) == unbroken[:19]


def test_all_failing_stops_early_and_says_so():
    with pytest.raises(RuntimeError, match="first 10 calls.*all failed") as caught:
        run(lambda x: 1 / 0, budget=500, catch=ZeroDivisionError)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_several_values_from_one_call_are_refused():
    with pytest.raises(ValueError, match="objective.*3 numbers"):
        run(lambda x: x)


def broken(*args, **kwargs):
    raise NotPSDError("not positive definite")


def test_a_failed_fit_warns_and_the_run_goes_on(monkeypatch):
    monkeypatch.setattr(AggregatedEmbeddedGP, "fit", broken)
    with pytest.warns(OptimizationWarning, match="fit failed"):
        result = run()
    assert result.n_evaluations == 30 and bowl(result.x) < 0.05


def test_a_failed_search_warns_and_the_run_goes_on():
    with pytest.warns(OptimizationWarning, match="search failed"):
        assert run(acquisition=broken).n_evaluations == 30


def test_a_failed_local_search_warns_and_starts_afresh(monkeypatch):
    step, rounds = region.step, itertools.count()
    monkeypatch.setattr(region, "step", lambda *a: broken() if next(rounds) == 1 else step(*a))
    with pytest.warns(OptimizationWarning, match="local search failed"):
        assert bowl(run().x) < 0.05


@pytest.mark.parametrize(
    ("error", "advice"), [(torch.OutOfMemoryError, "max_rows"), (NotImplementedError, "CPU")]
)
def test_a_fault_of_the_device_is_raised_with_advice_and_the_data(error, advice):
    def acquisition(model, best_f):
        raise error

    with pytest.raises(error, match=advice) as caught:
        run(acquisition=acquisition)
    assert caught.value.partial_result.n_evaluations >= 10


@pytest.mark.parametrize(
    "message",
    [
        "DefaultCPUAllocator: not enough memory: you tried to allocate 8 bytes.",
        "MPS backend out of memory",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED",
    ],
)
def test_a_lack_of_memory_is_known_by_its_words(message):
    def acquisition(model, best_f):
        raise RuntimeError(message)

    with pytest.raises(RuntimeError, match="max_rows"):
        run(acquisition=acquisition, preset="paper", initial_points=4)


@pytest.mark.parametrize("bug", [lambda *_: torch.ones(2) + torch.ones(3), lambda *_: 1 / 0])
def test_a_bug_in_an_acquisition_is_raised_with_the_data(bug):
    with pytest.raises((RuntimeError, ZeroDivisionError)) as caught:
        run(acquisition=bug, preset="paper", initial_points=4)
    assert caught.value.partial_result.n_evaluations == 12
