"""Repeated and nearly repeated rows."""

import pytest
import torch
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.models._duplicates import with_groups
from botorch_mambo.models._scaling import Data, Scaling
from tests.helpers import hill, hill_data, moments, points


def groups(X):
    y = X[:, 0]
    return with_groups(Data.of(X, y, None, Scaling.of(X, y), "constant", False)).group


def error(X, Y, **options):
    T = points(300, X.shape[1], seed=9).to(X)
    model = AggregatedEmbeddedGP(X, Y, seed=0, num_submodels=3, **options).fit()
    return (model.posterior(T).mean - hill(T)).square().mean().sqrt()


@pytest.mark.parametrize(
    ("jitter", "dtype", "options"),
    [
        (0, torch.float64, {}),
        (1e-7, torch.float32, {}),
        (1e-3, torch.float64, {}),
        (5e-3, torch.float32, {}),
        (0, torch.float64, {"max_rows": 60}),
        (0, torch.float64, {"preset": "paper", "embedding": "dense"}),
    ],
)
@pytest.mark.slow
def test_copies_of_rows_do_no_harm(jitter, dtype, options):
    X, Y, _ = (each.to(dtype) for each in hill_data(40, 6, noise=0.15))
    copies = X.repeat(3, 1) + jitter * torch.randn(120, 6, dtype=dtype)
    assert error(copies, Y.repeat(3, 1), **options) < 1.25 * error(X, Y, **options)


def test_uneven_copies_give_the_posterior_of_the_plain_table():
    X, Y, _ = hill_data(20, noise=0.1)
    plain, T = AggregatedEmbeddedGP(X, Y, None, None, seed=0).fit(), points(3, 4)
    rows = torch.cat([torch.arange(20), torch.tensor([3, 3, 3, 7])])
    copied = AggregatedEmbeddedGP(X[rows], Y[rows], None, None)
    no_scatter = {f"states.0.members.{i}.scatter": torch.tensor(0.0) for i in range(4)}
    copied.load_state_dict(plain.state_dict() | no_scatter)
    assert_close(moments(copied, T), moments(plain, T))


def test_true_replications_measure_the_noise_and_average_it_away():
    X = points(5, 2).repeat(40, 1)
    Y = hill(X) + 0.3 * torch.randn(200, 1).double()
    model = AggregatedEmbeddedGP(X, Y, None, None, seed=0).fit()
    assert model.likelihood.noise.sqrt().item() == pytest.approx(0.3, rel=0.15)
    assert_close(model.posterior(X[:5]).mean, Y.view(40, 5, 1).mean(0), atol=0.05, rtol=0)


def test_a_warm_fit_takes_copies_of_old_rows_for_no_news():
    X, Y, _ = hill_data(30, noise=0.15)
    earlier, T = AggregatedEmbeddedGP(X, Y, seed=0).fit(), points(50, 4)
    later = AggregatedEmbeddedGP(X.repeat(2, 1), Y.repeat(2, 1), seed=0).fit(warm_start=earlier)
    assert_close(later.posterior(T).mean, earlier.posterior(T).mean, atol=0.08, rtol=0)


@pytest.mark.parametrize(("n", "d", "jitter"), [(30, 1, 1e-6), (50, 3, 1e-4), (900, 20, 1e-5)])
def test_duplicates_are_found(n, d, jitter):
    X = points(n, d).repeat(2, 1)
    found = groups(X + jitter * torch.randn_like(X))
    assert found[:n].tolist() == list(range(n)) and (found[n:] == found[:n]).double().mean() > 0.98


def test_many_close_copies_are_duplicates_and_a_constant_input_parts_none():
    X = points(12, 3).repeat(50, 1)
    X = torch.cat([0 * X[:, :1], X + 1e-4 * torch.randn_like(X)], 1)
    assert len(groups(X).unique()) <= 13  # The cut between two cells may part one group.


@pytest.mark.parametrize(
    "X",
    [
        points(200, 1),
        points(700, 2),
        torch.cat([points(20, 50), points(1, 50, seed=3) + 0.1 * torch.eye(50)]),
        torch.cat([points(20, 5), 0.5 + 0.01 * points(60, 5, seed=3)]),
    ],
    ids=["a line", "a plane", "steps along each input", "a region in detail"],
)
def test_ordinary_rows_are_not_duplicates(X):
    assert groups(X).tolist() == list(range(len(X)))
