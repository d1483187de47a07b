"""`ask(fixed=...)`."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_mambo import Choice, MamBO
from botorch_mambo._readers.bounds import read_box
from botorch_mambo._space.space import Space
from botorch_mambo.acquisition._region import region
from tests.helpers import BOX, drive, noisy_bowl, points

NAMED = {"heat": (20, 90), "humidity": (0, 1), "n": (1, 9), "rule": Choice("a", "b", None)}


@pytest.mark.parametrize("preset", ["adaptive", "paper"])
@pytest.mark.slow
def test_every_request_has_the_values_given_and_the_budget_is_spent(preset):
    limit = LinearConstraint([1, 50, 0, 0], ub=100)
    options = {"integer": ["n"], "constraints": limit, "initial_points": 5, "floor": 0.4}
    loop, noise = (
        MamBO(NAMED, seed=0, preset=preset, budget=45, **options),
        np.random.default_rng(0),
    )
    for turn in itertools.count():
        fixed = [{"humidity": 0.4}, {"humidity": 0.9, "rule": None}, {2: 3}][turn % 3]
        if not (requests := loop.ask(2, fixed=fixed)):
            break
        for request in requests:
            x = request.x | {2: request.x["n"]}
            assert fixed.items() <= x.items() and x["heat"] + 50 * x["humidity"] <= 100
            loop.tell(request, noise.normal(-x["heat"] / 10, size=request.replications))
    history = loop.result().history
    assert len(history) == 45 and {"initial", "search", "allocation"} <= {e.stage for e in history}


def test_the_search_is_given_the_pins_and_optimises_the_rest(monkeypatch):
    step, snapped = region.step, []

    def watched(fit, domain, *others):
        snapped.append(domain.snap(points(1, 3))[0, 2].item())
        return step(fit, domain, *others)

    monkeypatch.setattr(region, "step", watched)
    loop = MamBO(BOX, seed=0, budget=40)
    while requests := loop.ask(2, fixed={2: 0.25}):
        for request in requests:
            loop.tell(request, [noisy_bowl(request.x, seed) for seed in request.seeds])
    monkeypatch.undo()
    result = loop.result()
    assert set(snapped) == {0.25} and result.history[-1].stage == "confirmation"
    np.testing.assert_allclose(result.x, [0.3, 0.7, 0.25], atol=0.15)


def test_the_closing_calls_never_crown_a_point_for_agreeing():
    loop = MamBO(BOX, seed=0, budget=20)
    loop.add([[0.3, 0.7, 0.0], [0.9, 0.1, 1.0]], [[-1.0, -1.1, -0.9], [5, 5.1]])
    while requests := loop.ask(fixed={2: 1}):
        for request in requests:
            assert request.x[2] == 1
            loop.tell(request, [5 + noisy_bowl(request.x, seed) for seed in request.seeds])
    assert loop.result().n_evaluations == 25 and loop.result().x[2] == 0


def test_a_pinned_space_moves_only_the_other_inputs_to_meet_constraints():
    constraints = [LinearConstraint(np.ones(4), 1.5, 1.5), NonlinearConstraint(np.max, 0, 0.6)]
    space = Space(read_box([(0, 1)] * 4, step={3: 0.1}), constraints)
    pinned = space.pinned(np.array([0.55, np.nan, np.nan, np.nan]), np.empty((0, 4)))
    X = pinned.from_unit(snapped := pinned.snap(points(20, 4)))
    assert (X[:, 0] == 0.55).all() and space.contains(X).all() and len(np.unique(X[:, 1])) > 5
    torch.testing.assert_close(space.to_unit(X), snapped)


def test_starts_and_unanswered_requests_wait_for_an_ask_that_allows_them(path):
    start = [0.1, 0.2, 0.3]
    with MamBO(BOX, storage=path, x0=start) as loop:
        (first,) = loop.ask(fixed={0: 0.9})
    with MamBO(BOX, storage=path, x0=start) as loop:
        assert [request.x[0] for request in loop.ask(fixed={0: 0.5})] == [0.5]
        assert [request.id for request in loop.ask()] == [first.id]
        assert drive(loop, asks=1).result().x.tolist() == start


def test_every_input_may_be_given():
    loop = MamBO(BOX, seed=0, deterministic=True)
    fixed = dict(enumerate([0.1, 0.2, 0.3]))
    assert [request.x.tolist() for request in loop.ask(3, fixed=fixed)] == [[0.1, 0.2, 0.3]]


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"humidty": 0.5}, "Did you mean `humidity`"),
        ({"humidity": 40}, "0 to 1"),
        ({"humidity": None}, "NaN"),
        ({"n": 2.5}, "steps of 1"),
        ({"rule": "c"}, "use an option"),
        ([0.5], "pass a dict"),
        ({"heat": 90, "humidity": 1}, "`fixed` and meets `constraints`"),
    ],
)
def test_bad_values_name_the_fix_and_ask_for_nothing(fixed, message):
    loop = MamBO(NAMED, integer=["n"], constraints=LinearConstraint([1, 50, 0, 0], ub=100))
    with pytest.raises(ValueError, match=message):
        loop.ask(fixed=fixed)
    assert not loop.pending


@pytest.mark.slow
def test_a_pin_that_stays_is_optimised_for_though_the_best_point_lies_elsewhere():
    loop, best = MamBO([(0, 1)] * 4, seed=0), np.inf
    for i in range(50):
        for request in loop.ask(2, fixed={0: 0.9} if i >= 20 else None):
            x = request.x - [0.3, 0.7, 0.6, 0.2]
            value = x @ x + 0.5 * x[0] * x[1]
            loop.tell(request, [value] * request.replications)
            best = min(best, value) if i >= 20 else best
    assert best == pytest.approx(0.6**2 - 0.15**2, abs=1e-5)
    assert loop.result().x[0] == pytest.approx(0.3, abs=0.05)
