"""That the parts of the search for a front are wired to each other."""

from dataclasses import replace

import numpy as np
import pytest

from botorch_mambo.acquisition._pareto import search as front_search
from botorch_mambo.acquisition._pareto.objectives import offsets_of, scalarise
from botorch_mambo.acquisition._portfolio import region_name
from botorch_mambo.acquisition._region.region import Region
from botorch_mambo.acquisition._strategies.protocol import Ask
from botorch_mambo.loop._mambo import OpenLoop
from botorch_mambo.loop._planning import replication
from tests.acquisition.test_step import cube
from tests.helpers import BOX, drive
from tests.loop.test_pareto import GOALS, noisy, table, trade

ON_FRONT = np.linspace([0, 0.7, 0.2], [1, 0.7, 0.2], 40)


def with_data(X=ON_FRONT, measure=noisy, **options):
    data = X, [measure(x, seed) for seed, x in enumerate(X)]
    return OpenLoop(BOX, seed=0, objectives=GOALS, data=data, **options)


def with_sems(x, seed):
    return {name: (value, 0.02) for name, value in noisy(x, seed).items()}


def view_of(loop):
    return loop.run.planner.searcher.view(loop.run.space)


@pytest.fixture(scope="module")
def watched_run():
    """A run, the first eligible row of each region's updates, and who was offered a shape."""
    first_rows, offered, update = {}, set(), Region.update

    def watched_update(region, dataset, *arguments, **options):
        first_row = np.append(dataset.eligible, True).argmax()
        first_rows.setdefault(region.seed, []).append((len(dataset), first_row))
        return update(region, dataset, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Region, "update", watched_update)
        patch.setattr(Region, "adopt_lengthscales", lambda region, *_: offered.add(region.seed))
        loop = drive(OpenLoop(BOX, seed=0, objectives=GOALS, budget=60), noisy, asks=30, q=2)
    return loop, first_rows, offered


def test_a_front_is_searched_globally_too(watched_run):
    strategies = {call.strategy for call in watched_run[0].result().history}
    assert {"global", "filling", "region"} <= strategies


def test_a_new_region_may_settle_only_on_rows_from_after_its_birth(watched_run):
    _, *branches = watched_run[1].values()
    assert len(branches) >= 2
    for updates in branches:
        birth = updates[0][0]
        assert all(first_row >= birth for _, first_row in updates)


def test_the_regions_are_offered_the_aggregates_lengthscales(watched_run):
    assert next(iter(watched_run[1])) in watched_run[2]


def test_a_change_of_scale_is_not_counted_as_a_regions_gain(monkeypatch):
    loop = with_data(ON_FRONT[15:25], lambda x, seed: trade(x), deterministic=True)
    searcher, before = loop.run.planner.searcher, view_of(loop)
    searcher.adopt(before)
    (region,), levels, update = searcher.search.regions, [], Region.update
    row = int((before.seen.dataset.X - region.centre).norm(dim=1).argmin())

    def level_in(view):
        objectives = view.seen.objectives
        return scalarise(objectives.scale(objectives.means[row]), offsets_of(2)[0])

    def watched_update(region, *arguments, **options):
        levels.append(region.level)
        return update(region, *arguments, **options)

    region.level = level_in(before)
    monkeypatch.setattr(Region, "update", watched_update)
    loop.add(ON_FRONT[-1:], [trade(ON_FRONT[-1])])  # The front is now much longer.
    expected = level_in(view_of(loop))
    assert levels == pytest.approx([expected]) and abs(expected - level_in(before)) > 0.05


def test_a_well_measured_point_beats_a_slightly_better_doubtful_one():
    estimates = view_of(with_data(ON_FRONT[::13], with_sems)).estimates
    means = np.array([[0.0, 3.0], [1.0, 1.0], [0.9, 0.9], [3.0, 0.0]])
    sems = np.array([[0.01], [0.01], [0.5], [0.01]]).repeat(2, 1)
    assert replace(estimates, means=means, sems=sems).places.tolist() == [0, 1, 3]


def test_repeats_go_to_the_points_whose_place_on_the_front_is_in_doubt():
    loop = with_data(measure=with_sems)
    view, run = view_of(loop), loop.run
    # The points lie far apart on a line, but for two that are a toss-up.
    scaled = np.linspace([-1, 0], [0, -1], 40)
    scaled[21] = scaled[20] + 1e-5
    nadir, extent = view.estimates.objectives.scale
    sems = np.tile(1e-3 * extent, (40, 1))
    vars(view)["estimates"] = replace(view.estimates, means=nadir + extent * scaled, sems=sems)
    assert set(replication.share_out(run.ledger, run.config, view, 6)) == {20, 21}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BotorchWarning")
def test_the_reported_means_follow_the_closing_calls():
    def mean_error(offset):
        loop = with_data(ON_FRONT[::2], with_sems, budget=24)
        while requests := loop.ask(4):
            for request in requests:
                is_closing = loop.run.ledger.orders[request.id].stage == "confirmation"
                cost = trade(request.x)["cost"] + offset
                fresh = {"cost": (cost, 0.02)} if is_closing else {}
                loop.tell(request, [with_sems(request.x, seed) | fresh for seed in request.seeds])
        result = loop.result()
        return np.mean(table(result)[:, 0] - [point.x[0] for point in result.front])

    assert mean_error(0.04) == pytest.approx(0.04, abs=0.005)


@pytest.fixture
def branched():
    """A search with a region at the middle of the front and one at each end, and an ask for it."""
    loop = with_data(measure=lambda x, seed: trade(x), deterministic=True)
    view = view_of(loop)
    search, objectives, none = view.search, view.seen.objectives, view.seen.dataset.X[:0]
    search._branch(objectives, cube(3))
    for region, row in zip(search.regions, (20, 0, 39), strict=True):
        region.centre, region.age = view.seen.dataset.X[row], 100
    return search, Ask(objectives, cube(3), search.regions, np.inf, None, none, none, None)


def test_regions_share_by_their_gains_until_the_last_tenth_fills_gaps(branched):
    search, ask = branched
    for region, gain in zip(search.regions, (0.1, 0.3, 0.6), strict=True):
        region.gain = gain

    def weights(points_left):
        later = replace(ask, points_left=points_left)
        return [search.strategies[region_name(j)].weight(later) for j in range(3)]

    assert weights(5) == pytest.approx([0.1, 0.3, 0.6], abs=0.02) and weights(4) == [0, 0, 0]


def test_a_new_region_starts_from_the_old_one_that_suits_it_best(branched, monkeypatch):
    search, ask = branched
    del search.regions[0]
    monkeypatch.setattr(search, "_update_region", lambda *_: None)
    monkeypatch.setattr(front_search, "offsets_of", lambda m: offsets_of(m)[[1, 2, 2, 1]])
    search._branch(ask.data, ask.domain)
    first, second, *new = (region.centre.tolist() for region in search.regions)
    assert new == [second, first]
