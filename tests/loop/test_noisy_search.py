"""The parts of the default search that deal with noise and with bad regions."""

import numpy as np
import pytest
import torch

from botorch_mambo import AggregatedEmbeddedGP, MamBO
from botorch_mambo.loop._consensus import find_consensus
from botorch_mambo.loop._tempering import MAX_RATE, tempering_rate, tempering_variance


class Surface:
    """A model whose mean is minus a known loss."""

    def __init__(self, loss):
        self.mean = lambda X: -loss(X)


def scattered(n, d, seed=0):
    return torch.rand(n, d, dtype=torch.double, generator=torch.Generator().manual_seed(seed))


def consensus_of(loss, X, noise_sd):
    return find_consensus(Surface(loss), X, loss(X), noise_sd)


@pytest.mark.parametrize("seed", range(5))
def test_the_consensus_beats_every_near_tie_in_a_bowl(seed):
    def loss(X):
        return (X - 0.5).square().sum(-1)

    X = scattered(60, 20, seed)
    found = consensus_of(loss, X, noise_sd=2.0)
    assert loss(found.centre) < loss(X).min() / 5
    assert found.eccentricity(found.centre[None]) == 0 and (found.eccentricity(X) == 1).all()


def test_the_consensus_does_not_average_two_basins():
    def loss(X):
        return torch.minimum((X[..., 0] - 0.2).square(), (X[..., 0] - 0.8).square() + 1e-3)

    found = consensus_of(loss, scattered(200, 2), noise_sd=0.01)
    assert found.centre[0] == pytest.approx(0.2, abs=0.02)


def test_the_consensus_stays_on_a_bound_that_the_ties_share():
    X = scattered(40, 2)
    X[:15, 0] = 0
    found = consensus_of(lambda X: X[..., 0], X, noise_sd=1.0)
    assert found.centre[0] == 0 and 0.3 < found.centre[1] < 0.7


def test_a_clear_leader_has_no_consensus():
    assert consensus_of(lambda X: X[..., 0], scattered(40, 2), noise_sd=1e-3) is None


def test_the_loop_tries_the_consensus_and_prefers_it_to_a_lucky_point():
    rng = np.random.default_rng(0)

    def loss(x):
        return 0.1 * ((x - 0.5) ** 2).sum(-1)

    X = rng.random((60, 12))
    loop = MamBO([(0, 1)] * 12, seed=0, allocation=None)
    loop.add(X, loss(X)[:, None] + rng.normal(size=(60, 2)))
    for request in loop.ask(15):
        loop.tell(request, loss(request.x) + rng.normal())
    assert loss(loop.result().x) < loss(X).min() / 3


def test_tempering_spares_values_within_noise_of_the_best():
    variance = tempering_variance(np.array([1.0, 1.4, 3.5]), best=1.0, pooled=0.01, rate=0.1)
    assert variance == pytest.approx([0, 0, (0.1 * 2) ** 2])


def test_only_a_model_that_misses_bad_values_is_tempered():
    X = scattered(60, 2)
    smooth = (X - 0.3).square().sum(1, keepdim=True)
    spiky = smooth + 3 * (torch.arange(60) % 7 == 0)[:, None]
    rates = [tempering_rate(AggregatedEmbeddedGP(X, -Y, seed=0).fit(), 0) for Y in (smooth, spiky)]
    assert rates[0] < 0.01 and rates[1] == pytest.approx(MAX_RATE)


@pytest.mark.parametrize(("d", "levels"), [(3, [0.5]), (20, [0.25, 0.5, 0.75])])
def test_many_inputs_start_with_points_that_move_them_together(d, levels):
    points = [r.x for r in MamBO([(0, 1)] * d, seed=0).ask(min(4 + 2 * d, 30))]
    assert sorted(x[0] for x in points if np.ptp(x) == 0) == levels
