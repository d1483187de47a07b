import gc
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.exceptions import BotorchError, BotorchWarning
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

from botorch_mambo import AggregatedEmbeddedGP, MamBO
from tests.helpers import BOX, ONE_GP, bowl, drive, noisy_bowl, points, trace

X = points(14, 3).numpy()
Y = np.array([[noisy_bowl(x, 2 * i + r) for r in range(2)] for i, x in enumerate(X)])


def started(**options):
    loop = MamBO(BOX, seed=0, **options)
    loop.add(X, Y)
    return loop


@pytest.mark.slow
def test_added_data_replaces_the_design():
    (request, *_) = started().ask()
    assert bowl(request.x) < 0.05


@pytest.mark.parametrize(
    "convert", [lambda a: a.tolist(), torch.tensor, pd.DataFrame, lambda a: list(torch.tensor(a))]
)
def test_kinds_of_table_give_the_same_run(convert):
    loop = MamBO(BOX, seed=0)
    loop.add(convert(X), convert(Y))
    assert loop.ask()[0].x.tolist() == started().ask()[0].x.tolist()


def test_integers_series_repeats_and_unequal_counts():
    loop = MamBO([(0, 9), (0, 9)], seed=0, preset="paper")
    loop.add(np.array([[1, 2], [3, 4], [1, 2]]), pd.Series([5, 7, 9]))
    loop.add([[5, 5], [20, 20]], [[1, 2, 6], [-50]])
    result = loop.result()
    assert (result.x.tolist(), result.mean, result.n_evaluations) == ([5, 5], 3, 7)
    assert len(result.model.train_inputs[0]) == 4


@pytest.mark.parametrize("n", [1, 2])
def test_a_result_from_one_or_two_rows(n):
    loop = MamBO(BOX)
    loop.add(X[:n], Y[:n, 0])
    assert loop.result().x.tolist() == X[Y[:n, 0].argmin()].tolist()


def test_results_come_late_out_of_order_and_in_part():
    loop = MamBO(BOX, seed=0, replications=3)
    first, second = loop.ask(2)
    loop.tell(second.id, [1.0, None])
    loop.tell(first, 2.0)
    assert [(r.id, r.replications, r.seeds) for r in loop.pending] == [
        (first.id, 2, first.seeds[1:]),
        (second.id, 1, second.seeds[2:]),
    ]
    drive(loop, asks=10)
    loop.tell(first, np.array([3.0, 4.0]))
    assert [e.value for e in loop.result().history if e.request == first.id] == [2, 3, 4]


def test_refused_input_changes_nothing():
    loop, twin = started(), started()
    request = loop.ask()[0]
    twin.ask()
    for attempt, message in [
        (lambda: loop.tell(999, [1.0]), "unknown"),
        (lambda: loop.tell(0, [1.0]), "already answered"),
        (lambda: loop.tell(request, [1.0, 2.0]), "values"),
        (lambda: loop.tell(request, ["high"]), "values"),
        (lambda: loop.add(X[:, :2], Y), "`X`.*n x 3"),
        (lambda: loop.add(X * np.nan, Y), "`X.*NaN"),
        (lambda: loop.add(X, Y[:5]), "`Y`"),
        (lambda: loop.add(X, [*Y[1:], "high"]), "`Y`.*real numbers"),
        (lambda: loop.add(np.broadcast_to(0.0, (10**8, 3)), Y), "`X`.*limits"),
        (lambda: loop.ask(0), "`q`"),
    ]:
        with pytest.raises((ValueError, BotorchError), match=message):
            attempt()
    assert trace(drive(loop, asks=2).result()) == trace(drive(twin, asks=2).result())


def test_no_result_before_a_value():
    with pytest.raises(RuntimeError, match="no result yet"):
        MamBO(BOX).result()


@pytest.mark.slow
def test_looking_at_the_result_does_not_change_the_run():
    watched = MamBO(BOX, seed=0, refit_every=3)
    for _ in range(18):
        drive(watched, asks=1).result()
    unwatched = drive(MamBO(BOX, seed=0, refit_every=3), asks=18)
    assert trace(watched.result()) == trace(unwatched.result())


def test_without_a_budget_the_mean_is_shrunk():
    rng, loop = np.random.default_rng(0), MamBO(BOX, seed=0)
    values = rng.normal(size=(60, 2))
    loop.add(rng.random((60, 3)), values)
    result = loop.result()
    assert values.mean(1).min() < -1.3 and abs(result.mean) < min(0.6, 3 * result.sem)


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
def test_large_batches_are_diverse_and_respect_pending_points(preset):
    believed = []

    def acquisition(model, best_f):
        believed.append(model.train_inputs[0].numpy())
        return LogExpectedImprovement(model, best_f)

    loop = started(preset=preset, initial_points=14, acquisition=acquisition, model_options=ONE_GP)
    first = np.array([r.x for r in loop.ask(64)[:64]])
    believed.clear()
    second = np.array([r.x for r in loop.ask(128)[:128]])  # enough for a global round
    assert first.shape == (64, 3) and pdist(first).min() > 0 and cdist(first, second).min() > 0
    assert np.median(pdist(first[:, :2])) > 0.05
    assert np.median([bowl(x) for x in first]) < np.median([bowl(x) for x in X])
    # Each model that the global search goes by has a value at every pending point.
    assert believed and all(cdist(first, rows).min(1).max() < 1e-9 for rows in believed)
    assert (cdist(second, believed[-1]).min(1) < 1e-9).sum() >= 64


def test_a_pending_point_pushes_the_next_one_away():
    # Under this preset every point is the global search's.
    loop = MamBO([(0.0, 1.0)], seed=0, preset="paper", initial_points=4, allocation=None, floor=0)
    loop.add([0.0, 0.3, 0.7, 1.0], [[1.0] * 2, [0.2] * 2, [0.3] * 2, [1.0] * 2])
    first, second = (loop.ask()[0].x[0] for _ in range(2))
    assert 0.3 < first < 0.7 and abs(second - first) > 0.01


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
def test_updates_between_refits_use_the_new_values(preset, monkeypatch):
    loop = started(preset=preset, refit_every=1000, model_options=ONE_GP)
    corner = [0.95, 0.05, 0.5]
    searcher, space = loop._run.planner.searcher, loop._run.space
    fit = searcher.surrogate.refresh(searcher.view(space).seen)
    monkeypatch.setattr(AggregatedEmbeddedGP, "fit", lambda *a, **k: pytest.fail("refitted"))
    loop.add([corner], [[-3.0] * 60])
    seen, where = searcher.view(space).seen, space.tensor([corner, [0.3, 0.7, 0.5]])
    assert searcher.surrogate.refresh(seen) is fit
    before, after = (m.posterior(where).mean for m in (fit.model, searcher.surrogate.updated(seen)))
    assert before.argmax() == 1 and after.argmax() == 0 and loop.result().x.tolist() == corner


@pytest.mark.filterwarnings("ignore:The first model fails")
def test_a_replaced_model_is_freed_without_the_garbage_collector():
    loop = started(preset="paper", initial_points=len(X))
    drive(loop, asks=1)
    factors = weakref.ref(loop._run.planner.searcher.surrogate.fit.model._aggregates()[0])
    gc.disable()
    try:
        drive(loop, asks=1)
        assert factors() is None
    finally:
        gc.enable()


def test_a_poor_first_model_warns_with_advice():
    def blind(X, y, generator):
        return torch.eye(3)[:, 2:]

    loop = MamBO(
        BOX, seed=0, preset="paper", model_options={"embedding": blind, "num_submodels": 6}
    )
    many = points(60, 3).numpy()
    loop.add(many, [[bowl(x)] * 2 for x in many])
    with pytest.warns(BotorchWarning, match="cross-validation.*initial_points"):
        loop.ask()


@given(
    st.lists(st.tuples(st.floats(-1e6, 1e6), st.floats(1e-3, 1e6)), min_size=1, max_size=5),
    st.integers(1, 6),
    st.sampled_from(["adaptive", "paper"]),
)
@pytest.mark.slow
def test_candidates_stay_in_bounds(ranges, q, preset):
    low, width = np.array(ranges).T
    loop = MamBO(
        np.stack([low, low + width]), seed=0, preset=preset, initial_points=3, refit_every=50
    )
    drive(loop, lambda x, seed: ((x - low) / width).sum(), asks=5, q=q)
    asked = np.array([e.x for e in loop.result().history])
    assert (asked >= low).all() and (asked <= low + width).all()
