"""Inputs with a `step`, ordered options, and `initial_step`."""

from decimal import Decimal

import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchWarning
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_mambo import Choice, MamBO
from botorch_mambo._readers.bounds import read_box
from botorch_mambo._space.space import Space
from botorch_mambo.loop._mambo import OpenLoop
from tests.helpers import points, run

SIZES = Choice(16, 32, 64, 128, 256, ordered=True)


@given(
    st.integers(-999, 999),
    st.integers(1, 99),
    st.integers(1, 30),
    st.integers(-12, 6),
    st.sampled_from(["0", "0.6"]),
    st.sampled_from([torch.float32, torch.double]),
)
def test_steps_are_the_decimals_that_a_person_would_type(low, step, count, power, spare, dtype):
    low, step = Decimal(low).scaleb(power), Decimal(step).scaleb(power)
    ends = [[float(low)], [float(low + (count + Decimal(spare)) * step)]]
    typed = torch.tensor([float(low + k * step) for k in range(count + 1)], dtype=dtype).tolist()
    space = Space(read_box(torch.tensor(ends, dtype=dtype), step=float(step)))
    assert sorted(space.design(count + 1, seed=0)[:, 0]) == typed
    assert np.concatenate(list(space.grid()))[:, 0].tolist() == typed


def test_steps_that_are_no_decimals_or_lie_on_a_log_scale():
    box = read_box([(0, 1), (0.1, 2), (8, 64)], [2], [1], step=[1 / 3, 0.5, 8])
    X = Space(box).from_unit(points(300, 3))
    assert [np.unique(column).tolist() for column in X.T] == [
        [0, 1 / 3, 2 / 3, 1],
        [0.1, 0.6, 1.1, 1.6],
        list(range(8, 65, 8)),
    ]
    assert list(map(type, box.by_name(X[0]).values())) == [float, float, int]


def test_added_values_are_on_a_step_within_rounding_and_else_never_the_answer():
    X = [[3 * 0.1], [float(np.float32(0.7))], [0.55]]
    result = MamBO([(0, 1)], step=0.1, data=(X, [1, 2, -5])).result()
    assert [e.x[0] for e in result.history] == [0.3, 0.7, 0.55] and result.x[0] != 0.55


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint(np.ones(12), 1, 1),
        LinearConstraint(np.arange(1, 13), 7.35, 7.35),
        NonlinearConstraint(lambda x: x @ x, 0, 0.3),
    ],
)
@pytest.mark.slow
def test_steps_meet_constraints(constraint):
    space = Space(read_box([(0, 1)] * 12, step=0.05), constraint)
    X = np.concatenate([space.design(8, seed=0), space.from_unit(points(8, 12))])
    values = X @ constraint.A.T if hasattr(constraint, "A") else np.square(X).sum(1)
    assert (values > constraint.lb - 1e-9).all() and (values < constraint.ub + 1e-9).all()
    assert (X.round(2) == X).all() and not (np.rint(100 * X) % 5).any()
    assert len(np.unique(X, axis=0)) > 12
    # The quick methods must do nearly all of it, as the exact solver takes only a few points.
    assert space.feasible_set._approach(points(40, 12).numpy())[1].mean() > 0.9


def test_a_run_finds_the_best_step_and_size():
    def cost(p):
        return (p["dose"] - 1.3) ** 2 + np.log2(p["batch"] / 128) ** 2

    result = run(cost, {"dose": (0, 3), "batch": SIZES}, 40, step={"dose": 0.25})
    assert result.x == {"dose": 1.25, "batch": 128}
    assert all(e.x["dose"] % 0.25 == 0 for e in result.history)
    assert result.columns == [("dose",), ("batch",)]
    assert result.encode(result.x).tolist() == [[1.25, 3]]


def test_an_option_that_an_ordered_choice_lacks_stays_inside_the_cube():
    loop = OpenLoop({"batch": SIZES, "rate": (0, 1)})
    with pytest.warns(BotorchWarning, match="48.*outside"):
        loop.add({"batch": [16, 48, 256], "rate": [0.1, 0.2, 0.3]}, [1, -9, 2])
    space, X = loop.run.space, loop.run.ledger.matrix
    assert space.to_unit(X)[:, 0].tolist() == [0.1, 0.5, 0.9]
    assert space.fits_cube(X).tolist() == space.contains(X).tolist() == [True, False, True]


BOUNDS = {"a": (0, 10), "fixed": (1, 1), "log": (1, 100), "size": SIZES, "rule": Choice("x", "y")}
START = {"x0": {"a": 5, "log": 2, "size": 32, "rule": "x"}, "log_scale": ["log"]}


@pytest.mark.parametrize(
    ("given", "widths"),
    [
        (18, [1, 0.5, np.nan]),
        ({"log": 18, 0: 2}, [0.2, 0.5, np.nan]),
        ([2, None, None, 2, None], [0.2, np.nan, 0.4]),
    ],
)
def test_initial_step_becomes_a_width_for_each_column_of_the_cube(given, widths):
    found = OpenLoop(BOUNDS, initial_step=given, **START).run.config.initial_step
    np.testing.assert_allclose(found, [*widths, np.nan, np.nan])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": {"A": 1}}, "Did you mean `a`"),
        ({"step": {"a": 0}}, "above zero"),
        ({"step": {"a": True}}, "True or False"),
        ({"step": {"a": 1, 0: 2}}, "twice"),
        ({"step": [1, 1]}, "each of the 5 inputs"),
        ({"step": {"a": 11}}, "must fit"),
        ({"step": {"a": 1e-20}}, "lost in rounding"),
        ({"step": {"a": 0.5}, "integer": ["a"]}, "whole `step`"),
        ({"step": {"size": 1}}, "'size', which is a `Choice`"),
        ({"step": {"a": 2}, **START}, "`x0`.*`step`"),
        ({"initial_step": 1}, "needs `x0`"),
        ({"initial_step": -1, **START}, "above zero"),
        ({"initial_step": {"rule": 1}, **START}, "no order"),
        ({"initial_step": {"fixed": 1}, **START}, "no length"),
        ({"constraints": LinearConstraint([1, 0, 0, 1, 0], ub=40)}, "evenly spaced"),
    ],
)
def test_bad_steps_name_the_fix(options, message):
    with pytest.raises(ValueError, match=message):
        MamBO(BOUNDS, **options)


def test_a_set_has_no_order():
    with pytest.raises(ValueError, match="pass a list"):
        Choice({16, 128}, ordered=True)
