"""The same problem in other units, column order, row order or container is the same run."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from botorch_mambo import MamBO
from botorch_mambo.loop._mambo import OpenLoop
from tests.helpers import noisy_bowl, run

NAMES = ["a", "b", "c"]
SEEDS = st.integers(0, 10_000)
POWERS = st.integers(-40, 40)  # of two, which round nothing


def asked(loop, q=4):
    return np.array(
        [[*r.x.values()] if isinstance(r.x, dict) else r.x.tolist() for r in loop.ask(q)]
    )


@settings(max_examples=10)
@given(SEEDS, st.lists(POWERS, min_size=3, max_size=3), POWERS, POWERS, st.booleans())
@pytest.mark.slow
def test_units_of_inputs_and_constraints(seed, powers, linear_power, curved_power, is_equality):
    def design(units, linear, curved):
        low = 0.1 * curved if is_equality else -np.inf
        constraints = [
            LinearConstraint(linear / units, ub=1.5 * linear),
            NonlinearConstraint(lambda x: curved * (x / units)[:2].prod(), low, 0.1 * curved),
        ]
        bounds, step = np.outer([0, 1], units), {2: units[2] / 8}
        return asked(MamBO(bounds, seed=seed, step=step, constraints=constraints)) / units

    other = design(2.0 ** np.array(powers), 2.0**linear_power, 2.0**curved_power)
    np.testing.assert_allclose(other, design(np.ones(3), 1, 1), atol=1e-6)


@pytest.mark.parametrize(("unit", "worth"), [(2.0**-40, 2.0**35), (2.0**30, 2.0**-45)])
@pytest.mark.slow
def test_units_of_a_whole_run(unit, worth):
    def points_in(unit, worth):
        result = run(lambda x, seed: worth * noisy_bowl(x / unit, seed), [(0, unit)] * 3, 22)
        return np.array([e.x for e in result.history]) / unit

    np.testing.assert_allclose(points_in(unit, worth), points_in(1, 1), atol=1e-5)


@given(SEEDS, st.permutations(NAMES))
def test_containers_and_orders_of_a_problem(seed, order):
    low, high, start = [0, 1, 2], [8, 16, 4], [2, 3, 2.5]
    pairs = list(zip(low, high, strict=True))

    def by_name(values):
        return {name: values[NAMES.index(name)] for name in order}

    problems = [
        (pairs, [1], [0.5, None, None], start),
        (np.array([low, high]), [0, 1, 0], {0: 0.5}, np.array([start])),
        (torch.tensor([low, high]), torch.tensor([1]), [0.5, np.nan, np.nan], torch.tensor(start)),
        (Bounds(low, high), np.array([False, True, False]), {"x0": 0.5}, tuple(start)),
        (dict(zip(NAMES, pairs, strict=True)), "b", {"a": 0.5}, by_name(start)),
        (
            pd.DataFrame({"high": high, "low": low}, index=NAMES),
            pd.Series(by_name([False, True, False])),
            pd.Series(by_name([0.5, None, None])),
            pd.Series(by_name(start)),
        ),
    ]
    first, *others = (
        asked(MamBO(bounds, seed=seed, integer=integer, step=step, x0=x0)).tolist()
        for bounds, integer, step, x0 in problems
    )
    assert first[0] == start and others == [first] * len(others)


POINT_FORMS = [
    lambda frame: frame,
    lambda frame: frame.to_dict("records"),
    lambda frame: frame.to_dict("list"),
    lambda frame: frame.to_dict("series"),
    lambda frame: frame.to_records(index=False),
    lambda frame: list(frame.itertuples(index=False)),
    lambda frame: frame.astype(str),
    lambda frame: frame[NAMES].to_numpy(),
    lambda frame: torch.tensor(frame[NAMES].to_numpy().copy()),
]
VALUE_FORMS = [
    lambda values: values,
    lambda values: values.to_frame("loss"),
    lambda values: {"value": values},
    lambda values: pd.DataFrame({"seconds": 3.0, "mean": values}),
]


@settings(max_examples=200)
@given(SEEDS, st.sampled_from(POINT_FORMS), st.sampled_from(VALUE_FORMS), st.integers(0, 2))
@pytest.mark.slow
def test_containers_and_orders_of_earlier_data(seed, point_form, value_form, labelling):
    rng = np.random.default_rng(seed)
    labels = [range(6), rng.permutation(50)[:6], list("uvwxyz")][labelling]
    frame = pd.DataFrame(rng.random((6, 3)), index=labels, columns=NAMES)
    values = frame @ [1, 10, 100]
    shuffled = frame.iloc[rng.permutation(6), rng.permutation(3)]
    X = point_form(shuffled)
    has_labels = (
        isinstance(X["a"], pd.Series) if isinstance(X, dict) else X.__class__ is pd.DataFrame
    )
    Y = value_form(values if has_labels else values[shuffled.index])
    try:
        ledger = OpenLoop(dict.fromkeys(NAMES, (0, 1)), data=(X, Y)).run.ledger
    except ValueError as error:
        assert has_labels and not labelling and "different orders" in str(error)
    else:
        assert sorted(ledger.matrix.tolist()) == sorted(frame.to_numpy().tolist())
        np.testing.assert_allclose(ledger.table.value, ledger.matrix @ [1, 10, 100])
