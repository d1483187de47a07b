import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchWarning
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from botorch_mambo import Choice, MamBO
from botorch_mambo._readers.bounds import read_box
from botorch_mambo._space.space import Space
from tests.helpers import BOX, bowl, points, run

D = 100
CUBE, ONES, ALL = [(0, 1)] * D, np.ones(D), range(D)
WEIGHTS = np.random.default_rng(0).integers(3, 40, D)
MARGINS = np.vstack([np.kron(np.eye(10), np.ones(10)), np.kron(np.ones(10), np.eye(10))])
SWITCHES = np.hstack([-np.eye(50), np.eye(50)])
REGIONS = {
    "budget": (read_box(CUBE), [LinearConstraint(ONES, ub=10)]),
    "simplex": (read_box(CUBE), [LinearConstraint(ONES, 1, 1)]),
    "two halves": (read_box(CUBE), [LinearConstraint(ONES, ub=7), LinearConstraint(ONES, lb=7)]),
    "ordered": (read_box(CUBE), [LinearConstraint(np.diff(np.eye(D), axis=0), lb=0)]),
    "float32": (read_box(torch.tensor(CUBE).float().T), [LinearConstraint(ONES, ub=1)]),
    "log": (read_box([(1e-6, 1e3)] * D, log_scale=ALL), [LinearConstraint(ONES, 50, 50)]),
    "knapsack": (read_box([(0, 9)] * D, ALL), [LinearConstraint(WEIGHTS, 2001, 2001)]),
    "few of many": (read_box(CUBE, ALL), [LinearConstraint(ONES, ub=3)]),
    "assignment": (read_box(CUBE, ALL), [LinearConstraint(sparse.csr_array(MARGINS), 1, 1)]),
    "switches": (
        read_box(CUBE, range(50)),
        [LinearConstraint(SWITCHES, ub=0), LinearConstraint(np.arange(D) < 50, ub=10)],
    ),
    "ball in a plane": (
        read_box(CUBE),
        [NonlinearConstraint(lambda x: x @ x, 0, 5), LinearConstraint(ONES, 20, 20)],
    ),
    "sphere": (read_box(CUBE), [NonlinearConstraint(lambda x: ((x - 0.5) ** 2).sum(), 1, 1)]),
    "whole ball": (
        read_box([(0, 20)] * D, ALL),
        [NonlinearConstraint(lambda x: x @ x, -np.inf, 2000, jac=lambda x: 2 * x)],
    ),
    "yes or no": (read_box(CUBE), [NonlinearConstraint(lambda x: x[0] + x[1] < 0.3, 1, 1)]),
}


def assert_feasible(X, box, constraints):
    assert ((box.low <= X) & (box.high >= X)).all() and (X[:, box.integer] % 1 == 0).all()
    assert (X.astype(box.precision) == X).all()
    for each in constraints:
        values = (each.A @ X.T).T if hasattr(each, "A") else np.array([each.fun(x) for x in X])
        assert (values >= each.lb - 1e-8).all() and (values <= each.ub + 1e-8).all()


@pytest.mark.parametrize("name", REGIONS)
@pytest.mark.slow
def test_designs_and_snapped_points_are_feasible_and_varied(name):
    box, constraints = REGIONS[name]
    space = Space(box, constraints)
    snapped = space.snap(space.tensor(points(20, D).numpy()))
    for X in (space.design(8, seed=0), space.from_unit(snapped)):
        assert_feasible(X, box, constraints)
        assert len(np.unique(X, axis=0)) >= 0.75 * len(X)
    torch.testing.assert_close(space.snap(snapped), snapped)


@given(st.integers(0, 1000), st.integers(1, 5), st.booleans())
def test_snapping_finds_the_nearest_point(seed, rows, with_equality):
    rng = np.random.default_rng(seed)
    A, inside, wanted = rng.normal(size=(rows, 6)), rng.random(6), rng.random(6)
    low = np.where(np.arange(rows) < with_equality, A @ inside, -np.inf)
    constraint = LinearConstraint(A, low, A @ inside)
    found = Space(read_box([(0, 1)] * 6), constraint).from_unit(torch.tensor(wanted[None]))[0]
    apart = [LinearConstraint(A[i], low[i], A[i] @ inside) for i in range(rows)]
    reference = minimize(
        lambda x: ((x - wanted) ** 2).sum(),
        inside,
        bounds=[(0, 1)] * 6,
        constraints=apart,
        tol=1e-12,
    )
    np.testing.assert_allclose(found, reference.x, atol=1e-4)


def test_a_curved_boundary_is_met_near_the_nearest_point_and_feasible_points_stay():
    space = Space(read_box([(0, 1)] * 4), NonlinearConstraint(lambda x: x @ x, -np.inf, 1))
    unit = points(100, 4)
    snapped, lengths = space.snap(unit), unit.norm(dim=1, keepdim=True)
    inside = lengths[:, 0] <= 1
    assert inside.any() and torch.equal(snapped[inside], unit[inside])
    assert (snapped - unit / lengths.clamp(min=1)).norm(dim=1).max() < 0.03


def test_a_boundary_without_slopes_is_approached_from_inside():
    space = Space(read_box([(0, 1)]), NonlinearConstraint(lambda x: x[0] < 0.3, 1, 1))
    found = space.from_unit(torch.tensor([[0.4], [0.9]]).double())
    assert (found < 0.3).all() and (found > 0.2999).all()


def test_whole_numbers_do_not_roam_for_a_constraint_without_slopes():
    calls = []
    few = NonlinearConstraint(lambda x: calls.append(x) or x[0] < 30, 1, 1)
    space = Space(read_box([(0, 99)] * 2, [0, 1]), few)
    space.feasible_set.require_a_point(hints=np.zeros((0, 2)))
    calls.clear()
    assert space.near(np.array([[80.0, 50.0]]))[0, 0] == 29 and len(calls) < 100


def test_on_a_log_scale_the_nearest_point_changes_inputs_by_like_factors():
    space = Space(read_box([(1e-3, 1e3)] * 2, log_scale=[0, 1]), LinearConstraint([1, 1], ub=100))
    # The least sum of squared relative changes moves each input in proportion to its square.
    np.testing.assert_allclose(
        space.near(np.array([[100.0, 1.0]]))[0], [99.0001, 0.9999], rtol=1e-5
    )


def test_few_of_many_keeps_the_most_wanted():
    space = Space(*REGIONS["few of many"])
    unit = 0.4 * points(1, D)
    unit[0, [5, 50, 70, 80, 90]] = torch.tensor([0.55, 0.7, 0.6, 0.72, 0.68]).double()
    assert np.flatnonzero(space.from_unit(unit)[0]).tolist() == [50, 80, 90]


@pytest.mark.parametrize(("low", "others"), [(1, D - 1), (0, D)])
def test_the_design_is_even_over_a_simplex(low, others):
    X = Space(read_box(CUBE), LinearConstraint(ONES, low, 1)).design(30, seed=0)
    assert stats.kstest(X.ravel(), stats.beta(1, others).cdf).statistic < 0.04


@pytest.mark.slow
def test_a_tiny_region_is_found_through_x0():
    needle = NonlinearConstraint(lambda x: np.abs(x - 0.123).max() < 1e-4, 1, 1)
    with pytest.raises(ValueError, match="may be empty.*`x0`"):
        MamBO(BOX, constraints=needle)
    asked = MamBO(BOX, constraints=needle, x0=[0.123] * 3, initial_points=3).ask(3)
    assert all(needle.fun(request.x) for request in asked)


@pytest.mark.slow
def test_no_call_is_made_outside():
    constraints = [LinearConstraint([1, 1, 1], 1, 1), NonlinearConstraint(np.prod, 0.01, np.inf)]
    result = run(bowl, budget=18, constraints=constraints)
    assert_feasible(np.array([e.x for e in result.history]), read_box(BOX), constraints)


def test_added_points_outside_are_never_the_answer():
    loop = MamBO(BOX, constraints=LinearConstraint([1, 1, 1], ub=0.6))
    loop.add([[0.1, 0.2, 0.3], [0.9, 0.9, 0.9]], [5, -5])
    assert loop.result().x.tolist() == [0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": LinearConstraint([1, 1, 1], lb=3.1)}, "No point.*linear `constraints`"),
        ({"constraints": LinearConstraint([2, 2, 2], 3, 3), "integer": [0, 1, 2]}, "whole numbers"),
        ({"constraints": NonlinearConstraint(np.prod, 2, 3)}, "may be empty"),
        ({"constraints": NonlinearConstraint(lambda x: np.nan, 0, 1)}, "may be empty"),
        ({"constraints": LinearConstraint([1, 1, 1], 2, 1)}, "`lb` at most `ub`"),
        ({"constraints": LinearConstraint([1, 1], ub=1)}, "each of the 3 inputs"),
        ({"constraints": NonlinearConstraint(np.sum, [0, 0], 1)}, "as many `lb`"),
        ({"constraints": [np.sum]}, "NonlinearConstraint"),
        ({"constraints": {"type": "<=", "fun": np.sum}}, '"eq" or "ineq"'),
        ({"constraints": {"wait": (None, 5)}}, "use `limits`"),
        ({"constraints": LinearConstraint([1, 1, 1], ub=1), "x0": [1, 1, 1]}, "`x0` breaks"),
        (
            {
                "bounds": {"a": Choice(1, 2), "b": (0, 1)},
                "constraints": LinearConstraint([1, 1], 1),
            },
            "'a', whose options have no order",
        ),
    ],
)
def test_bad_constraints_are_named_before_any_call(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(lambda x: pytest.fail("called"), **arguments)


@pytest.mark.parametrize("unit", [1e-12, 1e-5, 1, 1e9])
@pytest.mark.parametrize("against_zero", [False, True])
def test_a_curved_equality_holds_in_any_units(unit, against_zero):
    moved = unit**2 * against_zero
    area = NonlinearConstraint(lambda x: x.prod() - moved, unit**2 - moved, unit**2 - moved)
    space = Space(read_box([(0.1 * unit, 3 * unit)] * 2), area)
    X = space.design(8, seed=0)
    np.testing.assert_allclose(X.prod(1), unit**2, rtol=1e-7)
    assert len(np.unique(X)) > 12 and space.contains(X).all()
    assert not space.contains(X * (1 + 1e-6)).any()


@pytest.mark.parametrize("size", [1e-15, 1, 1e15, 1e25])
def test_a_linear_region_is_found_or_empty_in_any_units(size):
    box, row = read_box([(0, 9)] * 4, range(4)), size * np.array([6, 10, 14, 22])
    feasible_set = Space(box, LinearConstraint(row, 52 * size, 52 * size)).feasible_set
    assert feasible_set._solve_exactly(np.full(4, 8.0)) @ [6, 10, 14, 22] == 52
    with pytest.raises(ValueError, match="No point inside"):
        Space(box, LinearConstraint(row, 51 * size, 51 * size)).feasible_set.require_a_point(
            box.low
        )


def test_scipys_dicts_mean_what_they_do_in_scipy():
    def above(x, least):
        return x[0] - least

    constraints = [
        {"type": "ineq", "fun": above, "jac": lambda x, least: [1, 0, 0], "args": (0.6,)},
        {"type": "eq", "fun": lambda x: x[1] - x[2]},
    ]
    wanted = points(5, 3)
    found = Space(read_box(BOX), constraints).from_unit(wanted)
    for x, target in zip(found, wanted.numpy(), strict=True):
        nearest = minimize(lambda x, t: (x - t) @ (x - t), x, (target,), constraints=constraints)
        np.testing.assert_allclose(x, nearest.x, atol=0.02)
    assert (found[:, 0] >= 0.6).all() and np.abs(found[:, 1] - found[:, 2]).max() < 1e-8


def test_a_function_that_reads_a_choice_of_numbers_is_told_that_it_gets_positions():
    bounds = {"batch": Choice(16, 32, ordered=True), "rate": (0, 1)}
    MamBO(bounds, constraints=NonlinearConstraint(lambda x: x[1], 0, 0.5))
    with pytest.warns(BotorchWarning, match="'batch'.*position"):
        MamBO(bounds, constraints=NonlinearConstraint(np.prod, 0, 8))
