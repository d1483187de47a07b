"""Which points a front lists, against a brute-force front."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from botorch_mambo import MamBO, pareto

SCALES = {
    "as given": lambda y: y,
    "tiny": lambda y: 1e-9 * y,
    "huge and shifted": lambda y: 1e12 * (y + 3),
    "logarithm": np.log,
    "decades": lambda y: y**12,
}


def brute_force_front(Y):
    return {i for i, y in enumerate(Y) if not ((y >= Y).all(1) & (y > Y).any(1)).any()}


def listed(Y, reference=None, **options):
    """The rows of the table `Y` that are on its front, and the means reported for them."""
    names = "abcd"[: Y.shape[1]]
    if reference is not None:
        options["reference"] = dict(zip(names, reference.tolist(), strict=True))
    loop = MamBO([(0, len(Y))], seed=0, objectives=dict.fromkeys(names, "minimize"), **options)
    loop.add(np.arange(len(Y))[:, None], [dict(zip(names, y, strict=True)) for y in Y.tolist()])
    front = loop.result().front
    means = np.array([[point.metrics[name][0] for name in names] for point in front])
    return [int(point.x[0]) for point in front], means


def trade_offs(n, m, seed, scatter):
    """Positive values about a concave front."""
    generator = np.random.default_rng(seed)
    Y = generator.uniform(0.02, 1, (n, m))
    return Y / np.linalg.norm(Y, axis=1, keepdims=True) * generator.uniform(1, 1 + scatter, (n, 1))


def rescaled(Y, scales):
    return np.stack([SCALES[name](y) for y, name in zip(Y.T, scales, strict=False)], -1)


scales = st.lists(st.sampled_from(list(SCALES)), min_size=4, max_size=4)
seeds, objectives = st.integers(0, 1000), st.integers(2, 4)


@settings(phases=[Phase.generate])
@given(st.integers(3, 30), objectives, seeds, scales, st.booleans(), st.booleans())
def test_a_short_front_is_listed_whole_on_any_scale(n, m, seed, scales, is_exact, has_reference):
    Y = trade_offs(n, m, seed, 0.5)
    expected, reference = brute_force_front(Y), None
    if has_reference:
        reference = Y[min(expected)] + np.random.default_rng(seed).choice([0.1, 0.4, 1e3], m)
        expected = {i for i in expected if (Y[i] < reference).all()}
        reference = rescaled(reference, scales)
    rows, means = listed(table := rescaled(Y, scales), reference, deterministic=is_exact)
    assert set(rows) == expected
    assert np.array_equal(means, table[rows])


@settings(max_examples=10, phases=[Phase.generate])
@given(objectives, seeds, scales, st.sampled_from([None, 2.0, 1e4]))
def test_a_long_front_keeps_its_ends_and_its_spread_on_any_scale(m, seed, scales, reference):
    Y = trade_offs(90, m, seed, 0)
    reference = reference and rescaled(np.full(m, reference), scales)
    rows, _ = listed(rescaled(Y, scales), reference, deterministic=True)
    assert len(rows) == 30 and set(Y.argmin(0)) <= set(rows) <= brute_force_front(Y)
    ranks = Y.argsort(0).argsort(0)
    assert np.diff(np.sort(ranks[rows], 0), axis=0).max() <= len(Y) / 4


def test_a_constant_penalty_is_no_trade_off_but_a_steep_cost_is():
    Y = trade_offs(14, 2, 0, 0)
    steep, penalised = np.vstack([Y, [0.01, 1e9]]), np.vstack([Y, [0.01, 1e9], [0.5, 1e9]])
    assert len(listed(steep, deterministic=True)[0]) == 15
    assert set(listed(penalised, deterministic=True)[0]) == set(range(14))


def line(x, seed):
    noise = np.random.default_rng(seed).normal(0, 0.005, 2)
    return {"a": x[0] + (x[1] - 0.3) ** 2 + noise[0], "b": 1 - x[0] + noise[1]}


def test_a_finished_run_shows_the_front_that_beats_a_new_reference(tmp_path):
    X = np.linspace([0, 0.3], [1, 0.3], 21)
    options = {"storage": tmp_path / "run.db", "progress": False}
    options["data"] = X, [line(x, i) for i, x in enumerate(X)]

    def front(a, b):
        goals, reference = dict.fromkeys("ab", "minimize"), {"a": a, "b": b}
        result = pareto(line, [(0, 1)] * 2, 40, goals, 0, reference=reference, **options)
        measured = {e.x.tobytes() for e in result.history if e.stage == "confirmation"}
        assert max(np.frombuffer(x)[0] for x in measured) < 0.45  # The search used the first one.
        is_fresh = all(point.x.tobytes() in measured for point in result.front)
        return np.array([point.x[0] for point in result.front]), is_fresh

    first, is_fresh = front(0.4, 1.2)
    assert is_fresh and first.max() < 0.42
    assert np.ptp(front(1.2, 0.5)[0]) > 0.4  # It is apart from the old one.
    assert np.ptp(front(1.2, 1.2)[0]) > 0.9  # It contains the old one.
    assert front(0.4, 1.2)[0] == pytest.approx(first)
