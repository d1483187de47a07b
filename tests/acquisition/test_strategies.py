"""How a search shares its points among the strategies."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch

from botorch_mambo.acquisition._dataset import Output
from botorch_mambo.acquisition._optimum import OptimumSearch
from botorch_mambo.acquisition._ranking import Ranking
from botorch_mambo.acquisition._region.region import Region
from botorch_mambo.acquisition._settings import DEFAULTS
from botorch_mambo.acquisition._strategies.changes import ChangeSearch
from botorch_mambo.acquisition._strategies.protocol import Arrival, Ask
from botorch_mambo.models._local import Metric
from tests.acquisition.test_step import cube, dataset_of
from tests.helpers import points

FAR = torch.full((3,), 0.9, dtype=torch.double)


@pytest.fixture
def started():
    X = points(30, 3)
    dataset = dataset_of(X, (X - 0.4).square().sum(1))
    search = OptimumSearch.starting(dataset, cube(3), 0, np.zeros(30, dtype=bool), None)
    search.update(dataset, cube(3))
    return search, dataset


def ask_of(search, dataset, points_left=np.inf):
    none = dataset.X[:0]
    return Ask(dataset, cube(3), search.regions, points_left, torch.Generator(), none, none, None)


def weights(search, dataset, points_left=np.inf, **incumbent):
    search = search.copy()
    search.regions[0] = replace(search.regions[0], **incumbent)
    ask = ask_of(search, dataset, points_left)
    return {name: each.weight(ask) for name, each in search.strategies.items()}


def test_the_global_search_gains_weight_by_its_successes(started):
    search, dataset = started
    point, after = torch.full((1, 3), 0.99, dtype=torch.double), {}
    for value in (-1.0, 5.0):
        values = torch.cat([torch.tensor(dataset.objective.means), point.new_tensor([value])])
        more, copy = dataset_of(torch.cat([dataset.X, point]), values), search.copy()
        copy.strategies["global"].pending = point
        copy.update(more, cube(3))
        after[value] = weights(copy, more)["global"]
    assert after[5.0] < weights(search, dataset)["global"] < after[-1.0]


def test_a_region_is_weighted_by_its_progress_and_a_spent_one_is_challenged(started):
    gaining, spent = (
        weights(*started, 500, progress=each, age=100, asked=100) for each in (0.9, 0.0)
    )
    assert gaining["region"] == 0.9 and not gaining["challenger"]
    assert not spent["region"] and spent["challenger"] and spent["global"]


def test_under_noise_a_stalled_region_keeps_some_weight_and_is_not_challenged(started):
    X, rows = points(20, 3), np.arange(40) % 20
    values = X[rows, 0] + 0.01 * points(40, seed=2)
    dataset = replace(
        dataset_of(X, X[:, 0]), outputs=[Output.of(rows, values.numpy())], deterministic=False
    )
    young, old = (
        weights(started[0], dataset, 500, progress=0.0, age=each, asked=each) for each in (36, 360)
    )
    assert (young["region"], old["region"], old["challenger"]) == (1, pytest.approx(0.1), 0)


def test_points_are_shared_in_proportion_to_the_weights_until_the_last_few(started):
    (search, dataset), total = started, Counter()
    shares = weights(search, dataset)
    for _ in range(100):
        total.update(search._allot(2, ask_of(search, dataset)))
    scale = 200 / sum(shares.values())
    assert dict(total) == pytest.approx({k: scale * w for k, w in shares.items()}, abs=2)
    assert search._allot(1, ask_of(search, dataset, 1))["region"] == 1


def test_the_global_search_fades_once_fewer_points_are_left_than_were_used(started):
    full = weights(*started)["global"]
    assert [weights(*started, left)["global"] / full for left in (60, 30, 6)] == [1, 1, 0.2]


def test_the_incumbent_makes_up_a_shortfall_while_a_challenger_exists(started, monkeypatch):
    search, dataset = started
    search.regions[0].asked, search.strategies["challenger"].challenges = 50, 1
    search.regions.append(search.regions[0].branch(seed=1))
    monkeypatch.setattr(search.strategies["changes"], "weight", lambda ask: np.inf)
    monkeypatch.setattr(search.strategies["changes"], "propose", lambda q, ask: dataset.X[:1] / 2)
    proposed = search.propose(4, ask_of(search, dataset))
    assert {name: len(each) for name, each in proposed.items()} == {"changes": 1, "region": 3}


def with_row(dataset, point, value):
    values = torch.cat([torch.tensor(dataset.objective.means), point.new_tensor([value])])
    return dataset_of(torch.cat([dataset.X, point[None]]), values)


@pytest.fixture
def settled():
    """A narrow region that has spent a sweep at the bottom of a bowl, far from `FAR`."""
    X = 0.2 + 0.02 * (points(30, 3) - 0.5)
    dataset = dataset_of(X, 1 + (X - 0.2).square().sum(1))
    search = OptimumSearch.starting(dataset, cube(3), 0, np.zeros(30, dtype=bool), None)
    search.update(dataset, cube(3))
    return search, dataset


@pytest.mark.parametrize(("value", "follows"), [(0.0, True), (2.0, False)])
def test_a_region_follows_a_better_point_in_another_basin(settled, value, follows):
    search, dataset = settled
    search.update(with_row(dataset, FAR, value), cube(3))
    assert torch.equal(search.regions[0].centre, FAR) == follows


@pytest.mark.parametrize(("value", "wins"), [(0.0, True), (2.0, False)])
def test_a_challenger_with_the_best_point_becomes_the_incumbent(settled, value, wins):
    search, dataset = settled
    challenger = Region.starting(FAR, dataset, seed=7)
    challenger.seen, challenger.pending = len(dataset), FAR[None]
    search.regions.append(challenger)
    search.update(with_row(dataset, FAR, value), cube(3))
    assert [region.seed for region in search.regions] == ([7] if wins else [0, 7])


def probe_radii(search, ask):
    region = search.regions[0]
    probes = search.strategies["region"].propose(200, ask)[1:]  # The first is the centre.
    return region.metric.squared_norms(probes - region.centre).sqrt()


def test_probes_have_one_radius_without_noise_and_many_with_it(settled):
    search, dataset = settled
    values = 1 + 0.01 * points(60, seed=2).numpy()
    noisy = replace(dataset, outputs=[Output.of(np.arange(60) % 30, values)], deterministic=False)
    exact, varied = (probe_radii(copy := search.copy(), ask_of(copy, d)) for d in (dataset, noisy))
    assert exact.tolist() == pytest.approx([1] * len(exact))
    assert (varied.min(), varied.max()) == pytest.approx(DEFAULTS.radius_range, rel=0.05)


def test_exact_probes_are_narrower_while_earlier_ones_are_in_flight(settled):
    search, dataset = settled
    in_flight = search.regions[0].propose(8, cube(3), torch.Generator())
    sweeps = 8 / search.regions[0].sweep
    radii = probe_radii(search, replace(ask_of(search, dataset), pending=in_flight))
    assert (radii.min(), radii.max()) == pytest.approx((np.exp(-0.5 * sweeps), 1), rel=0.05)


def test_under_noise_the_width_is_bounded_by_the_regions_age():
    X, rows = points(30, 3), np.arange(60) % 30
    noise = Output.of(rows, points(60, seed=2).numpy())
    dataset = replace(dataset_of(X, X[:, 0]), outputs=[noise], deterministic=False)
    region = Region.at(X[0], Metric.aligned(0 * X[0] + 0.3), 0, DEFAULTS)
    region.age, region.seen, region.pending = 396, 26, X[26:]
    region.update(dataset, cube(3))
    assert region.metric.lengths.min() == pytest.approx(0.35 * 101**-0.35)


def test_single_changes_are_those_that_the_model_expects_to_help():
    X = points(60, 8).round()
    dataset, domain = dataset_of(X, X[:, :4].sum(1) - X[:, 4:].sum(1)), cube(8, steps=1.0)
    dataset = replace(dataset, eligible=np.arange(60) == np.abs(dataset.objective.means).argmin())
    (start,) = X[dataset.eligible]
    region = Region.at(start, Metric.aligned(0 * start + 0.5), 0, DEFAULTS)
    ask = Ask(dataset, domain, [region], np.inf, torch.Generator(), X[:0], X[:0], None)
    moves = ChangeSearch().propose(4, replace(ask, fit=region.fit(dataset))) - start
    assert len(moves) == 4 and (moves[:, :4] <= 0).all() and (moves[:, 4:] >= 0).all()


@pytest.mark.parametrize(("feasibility", "returns"), [(0.1, True), (0.7, False)])
def test_a_region_returns_once_no_point_near_it_is_likely_to_be_feasible(
    settled, feasibility, returns
):
    search, dataset = settled
    noisy = Output.of(np.arange(60) % 30, points(60, seed=2).numpy())
    dataset = replace(
        dataset, outputs=[noisy] * 2, limits=np.array([[0], [1]]), deterministic=False
    )
    (region,), incumbent = search.regions, search.strategies["region"]
    width = float(region.metric.lengths.min())

    def arrive(feasibilities, near):
        zeros = np.zeros((2, 2))
        ranking = Ranking(np.array([5, 6]), zeros, zeros, feasibilities, near, zeros[0])
        incumbent.update(Arrival(dataset, cube(3), [region], region, ranking))

    arrive(np.array([0.95, 0.1]), np.array([True, True]))
    region.centre, region.metric = FAR, region.metric.scaled(2)
    arrive(np.array([0.8, feasibility]), np.array([False, True]))
    assert torch.equal(region.centre, dataset.X[5] if returns else FAR)
    assert region.metric.lengths.min() == pytest.approx(width if returns else 2 * width)


def test_the_region_proposes_when_no_strategy_has_any_weight(started, monkeypatch):
    search, dataset = started
    for strategy in search.strategies.values():
        monkeypatch.setattr(strategy, "weight", lambda ask: 0.0)
    assert search._allot(3, ask_of(search, dataset))["region"] == 3
