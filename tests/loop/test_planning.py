"""Parts of the planner, each on its own: in a whole run the local search hides their faults."""

import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean

from botorch_mambo import AggregatedEmbeddedGP, MamBO
from botorch_mambo._readers.outcomes import Outcome
from botorch_mambo.acquisition._maximiser import _spread_out
from botorch_mambo.acquisition._optimum import OptimumSearch
from botorch_mambo.loop._data.ledger import SEARCH, Order
from botorch_mambo.loop._mambo import OpenLoop
from botorch_mambo.loop._planning.domain import domain_of
from botorch_mambo.models._local import Metric
from botorch_mambo.models._view import ModelView
from tests.helpers import BOX, ONE_GP, bowl, drive, noisy_bowl, points

LINE = np.linspace(0, 1, 11)[:, None]
LIMITED = {"metric": "cost", "limits": {"size": (0.55, None)}}
PAPER = {"preset": "paper", "seed": 0, "initial_points": 4, "floor": 0, "model_options": ONE_GP}


def aggregate_of(loop):
    searcher = loop.run.planner.searcher
    return searcher.surrogate.refresh(searcher.view(loop.run.space).seen).model


@pytest.mark.filterwarnings("ignore:The first model fails")
def test_the_papers_search_and_answer_keep_to_limits():
    data = LINE, [[{"cost": x, "size": x}] * 2 for (x,) in LINE]
    loop = MamBO([(0, 1)], data=data, acquisition=lambda m, _: PosteriorMean(m), **LIMITED, **PAPER)
    assert loop.result().x[0] == pytest.approx(0.6)
    assert loop.ask()[0].x[0] == pytest.approx(0.6, abs=0.1)


@pytest.mark.filterwarnings("ignore:The first model fails")
@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_replications_go_to_the_points_that_could_be_the_best(direction):
    means = np.array([9, 0, 0.1, 5, 7, 9.1])[:, None] * {"minimize": 1, "maximize": -1}[direction]
    data = LINE[::2], means + [-0.5, 0, 0.5]
    requests = MamBO([(0, 1)], direction, data=data, **PAPER).ask(6)
    assert {request.x[0] for request in requests[6:]} == {0.2, 0.4}


def test_a_batch_passes_over_points_that_its_others_would_explain():
    X = points(6, 2)
    model = AggregatedEmbeddedGP(X, (9 * X).sin().sum(1, True), 1e-4 + 0 * X[:, :1], **ONE_GP)
    pool = X.new_tensor([[0.0, 1], [0.001, 1], [0.002, 1], [1, 0]])
    with torch.no_grad():
        assert torch.equal(_spread_out(model, pool, 2, X.new_tensor(1e-6)), pool[[0, 3]])


def test_common_seeds_change_as_points_accumulate_and_never_repeat_at_a_point():
    loop, seeds = OpenLoop(BOX, seed=0, common_seeds=True, initial_points=12), {}
    for _ in range(4):
        for request in loop.ask(12):
            loop.tell(request, [bowl(request.x) + seed % 7 for seed in request.seeds])
            seeds.setdefault(request.x.tobytes(), []).extend(request.seeds)
    assert all(len(set(each)) == len(each) for each in seeds.values())
    assert (
        np.unique([each[0] for each in seeds.values()], return_counts=True)[1].tolist() == [12] * 4
    )


def test_a_long_search_is_thinned_but_keeps_the_given_points_and_the_best(monkeypatch):
    monkeypatch.setattr("botorch_mambo.loop._planning.surrogate._UNTHINNED", 20)
    monkeypatch.setattr(AggregatedEmbeddedGP, "fit", lambda *a, **k: None)
    monkeypatch.setattr("botorch_mambo.loop._planning.surrogate._check_first_model", id)
    X = points(130, 3).numpy()
    loop = OpenLoop(BOX, seed=0, data=(X[:30], list(map(bowl, X[:30]))))
    ledger = loop.run.ledger
    for i, x in enumerate(X[30:], 30):
        order = ledger.place(Order(ledger.number(x), 1, SEARCH))
        ledger.enter(order, 0, Outcome(-0.01 if i == 126 else bowl(x)))
    kept = np.isin(X[:, 0], aggregate_of(loop).train_inputs[0][:, 0])
    assert kept[:50].all() and kept[126] and kept[50:80].sum() > kept[80:].sum() > 3
    assert kept.sum() < 80


def test_a_region_takes_its_shape_from_an_aggregate_that_knows_what_matters():
    X = points(40, 20).numpy()
    loop = OpenLoop([(0, 1)] * 20, seed=0, deterministic=True, data=(X, list(map(bowl, X))))
    dataset = loop.run.planner.searcher.view(loop.run.space).seen.dataset
    domain = domain_of(loop.run.ledger, loop.run.space)
    search = OptimumSearch.starting(dataset, domain, 0, np.zeros(40, dtype=bool), None)
    (region,), shape = search.regions, ModelView(aggregate_of(loop)).relevance()
    region.probed, before = 40, region.metric
    search.adopt_lengthscales(Metric.of_sensitivity(*shape), dataset)
    assert before.dimension > 15 and region.metric.dimension < 8
    assert set(region.metric.precisions.topk(2).indices.tolist()) == {0, 1}


def test_closing_calls_that_show_a_point_to_fail_often_lead_to_another():
    failing = np.linspace(0.8, 1, 8)[:, None]
    loop = OpenLoop([(0, 1)], seed=1, budget=20, data=([[0.9], *failing], [-1] + [None] * 8))
    while requests := loop.ask():
        for request in requests:
            (x,), noise = request.x, np.random.default_rng(request.id).normal(0, 0.01, 9)
            values = list(noise + (-1 if x == 0.9 else x if x < 0.7 else np.nan))
            if (stage := loop.run.ledger.orders[request.id].stage) == "confirmation":
                values[:2] = None, None
            loop.tell(request, values[: request.replications])
    assert (stage, x) == ("confirmation", 0.9) and loop.result().x[0] < 0.7


def test_closing_calls_in_flight_all_go_to_one_point_under_limits():
    loop, rng, closing = OpenLoop(BOX, seed=0, budget=40, **LIMITED), np.random.default_rng(0), []
    while requests := loop.ask():
        for request in requests:
            if loop.run.ledger.orders[request.id].stage == "confirmation":
                closing.append(tuple(request.x))
                continue
            noises = rng.normal(0, 0.01, (request.replications, 2))
            cost, size = bowl(request.x), request.x[0]
            loop.tell(request, [{"cost": cost + a, "size": size + b} for a, b in noises])
    assert len(closing) == 2 and len(set(closing)) == 1


@pytest.mark.parametrize("may_wait", [True, False])
def test_an_executor_awaits_the_calls_in_flight_before_it_chooses_the_answer(may_wait):
    loop = drive(OpenLoop(BOX, seed=0, budget=40), asks=15)
    loop.run.planner.may_wait, in_flight = may_wait, []
    while requests := loop.ask(4):
        in_flight += requests
    assert (loop.run.remaining > 0) == may_wait
    for request in in_flight:
        loop.tell(request, [noisy_bowl(request.x, seed) for seed in request.seeds])
    result = drive(loop).result()
    assert result.n_evaluations == 40 and result.measured
