"""`TrustRegion`, as a BoTorch script uses it."""

import io
import pickle

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.optim import optimize_acqf
from torch.testing import assert_close

from botorch_mambo import TrustRegion
from tests.helpers import SAMPLES, hill, points


def box(d, low=0.0, high=1.0, dtype=torch.double):
    return torch.tensor([[low] * d, [high] * d], dtype=dtype)


def climb(region, function, rounds, q=2):
    asked = []
    for _ in range(rounds):
        asked.append(X := region.propose(q))
        region.update(X, function(X))
    return torch.cat(asked)


def noisy(function, sd):
    generator = torch.Generator().manual_seed(0)
    return lambda X: function(X) + sd * torch.randn(len(X), 1, generator=generator).to(X)


def valley(X):
    rotation = torch.linalg.qr(points(4, 4)).Q
    return -((X - 0.3) @ rotation).square() @ torch.logspace(0, 4, 4).double()[:, None]


def test_a_rotated_valley_is_solved_with_two_repeats_at_most():
    asked = climb(region := TrustRegion(box(4)), valley, 50)
    assert valley(region.center[None]) > -1e-7
    assert len(asked) - len(asked.unique(dim=0)) <= 2
    assert (region.bounds[1] - region.bounds[0]).max() < 1e-3


def test_a_curved_valley_is_followed():
    def banana(X):
        return -(100 * (X[:, 1:] - X[:, :1] ** 2) ** 2 + (1 - X[:, :1]) ** 2)

    climb(region := TrustRegion(box(2, -3, 2)), banana, 45)
    assert region.center.tolist() == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize(("power", "distance"), [(0.5, 0.01), (2, 0.05)])
def test_under_noise_it_ends_near_a_cusp_or_a_smooth_peak(power, distance):
    def peak(X):
        return -5 * (X - 0.4).norm(dim=1, keepdim=True) ** power

    climb(region := TrustRegion(box(16)), noisy(peak, 0.02), 60, q=4)
    assert (region.center - 0.4).norm() < distance
    if power == 2:  # The probes lie a few deviations of the noise below the peak.
        assert 2 < (peak(region.center[None]) - peak(region.propose(15)).median()) / 0.02 < 7


def test_a_noisy_slope_widens_it_and_leads_to_the_corner():
    slope = torch.tensor([1.0, -1] * 5).double()[:, None]
    climb(region := TrustRegion(box(10)), noisy(lambda X: X @ slope, 0.3), 25, q=4)
    assert region.center.tolist() == [1, 0] * 5
    # From a corner the first probes would have given 0.3. A bound that falls stops them at this.
    assert (region.bounds[1] - region.bounds[0]).median() > 0.45


def test_it_finds_the_scale_of_a_good_start_in_wide_bounds():
    def peak(X):
        return -(X - 2).square().log1p().sum(1, keepdim=True)

    region = TrustRegion(box(4, -1e6, 2e6), center=torch.full((4,), 2.7).double())
    climb(region, peak, 50)
    assert (region.center - 2).abs().max() < 0.05


def test_it_starts_from_the_best_of_earlier_data():
    region, X = TrustRegion(box(2)), points(30, 2)
    region.update(X, hill(X))
    assert region.center.tolist() == pytest.approx([0.3, 0.7], abs=0.1)


def test_it_waits_for_its_probes_and_is_not_moved_by_far_points():
    region = TrustRegion(box(8))
    climb(region, noisy(hill, 0.01), 2, q=4)
    pending, centre, others = region.propose(8), region.center, points(8, 8).round()
    region.update(others, hill(others) - 1)
    assert torch.equal(region.center, centre)
    region.update(pending.flip(0), hill(pending.flip(0)))
    assert not torch.equal(region.center, centre)


def test_proposals_differ_while_all_are_pending():
    region = TrustRegion(box(3))
    assert len(torch.cat([region.propose(5) for _ in range(4)]).unique(dim=0)) == 20


@pytest.mark.parametrize("seed", range(3))
def test_units_of_inputs_and_values_change_nothing(seed):
    scales, shifts = 10 ** (6 * points(3, seed=seed) - 3), 5 * points(3, seed=seed + 9)
    factor = 10 ** (40 * float(points(1, seed=seed + 5)) - 20)
    plain = climb(TrustRegion(box(3), seed=seed), noisy(hill, 0.05), 8, q=3)
    function, region = noisy(hill, 0.05), TrustRegion((box(3) + shifts) * scales, seed=seed)
    other = climb(region, lambda X: factor * (function(X / scales - shifts) + 7), 8, q=3)
    assert_close(other / scales - shifts, plain, atol=1e-4, rtol=0)


def test_stock_acquisitions_run_on_its_model_and_their_points_move_it():
    region = TrustRegion(box(3, -1, 2))
    asked = climb(region, noisy(hill, 0.01), 6, q=4)
    X = (region.bounds[0] + points(2, 4, 3) * region.bounds.diff(dim=0)).requires_grad_()
    posterior = region.model.posterior(X)
    assert posterior.distribution.covariance_matrix.shape == (2, 4, 4)
    assert ((posterior.mean - hill(X)).abs() < 4 * posterior.variance.sqrt() + 0.05).all()
    assert torch.autograd.gradcheck(lambda X: region.model.posterior(X).mean, X, atol=1e-4)
    assert qLogNoisyExpectedImprovement(region.model, asked)(X).isfinite().all()
    centre, function = region.center, LogExpectedImprovement(region.model, hill(asked).max())
    with torch.random.fork_rng():
        torch.manual_seed(0)
        chosen = optimize_acqf(function, region.bounds, 1, num_restarts=2, raw_samples=32)[0]
    assert hill(chosen) > -0.05
    others = centre + (points(6, 3) - 0.5) * region.bounds.diff(dim=0) / 2
    region.update(others, hill(others - 0.1))
    assert (region.center - centre).sum() > 0


def test_known_variances_replace_repeats_and_weigh_the_rows():
    region, asked = TrustRegion(box(2)), []
    for _ in range(8):
        asked.append(X := region.propose(3))
        wrong = torch.tensor([[0.0], [0], [1]]).double()
        region.update(X, hill(X) + 3 * wrong, 1e-6 + 1e4 * wrong)
    assert len(torch.cat(asked).unique(dim=0)) == 24
    assert region.center.tolist() == pytest.approx([0.3, 0.7], abs=0.03)


def test_failed_calls_turn_it_away():
    def cliff(X):
        return X.sum(1, keepdim=True).where(X[:, :1] < 0.7, torch.nan)

    climb(region := TrustRegion(box(2)), cliff, 25)
    assert 0.55 < region.center[0] < 0.72 and region.center[1] > 0.9


def test_it_follows_the_dtype_and_keeps_a_fixed_input():
    bounds = box(3, dtype=torch.float32)
    bounds[:, 2] = 5
    asked = climb(region := TrustRegion(bounds), hill, 15)
    assert asked.dtype == region.center.dtype == region.bounds.dtype == torch.float32
    assert region.model.posterior(asked[:2]).mean.dtype == torch.float32
    assert (asked[:, 2] == 5).all() and hill(region.center[None]) > -1e-4


def test_very_many_inputs_need_no_matrix_of_their_number_squared():
    climb(region := TrustRegion(box(400)), lambda X: -(X - 0.4).square().sum(1, True), 5, q=40)
    assert (region.center - 0.4).square().sum() < 0.8 * 400 * 0.01
    assert max(each.numel() for each in region.state_dict().values()) < 400**2


@pytest.mark.parametrize("way", ["state_dict", "pickle"])
def test_a_saved_region_goes_on_the_same(way):
    climb(region := TrustRegion(box(3), seed=4), noisy(hill, 0.05), 5)
    pending = region.propose(2)
    if way == "pickle":
        loaded = pickle.loads(pickle.dumps(region))
    else:
        torch.save(region.state_dict(), buffer := io.BytesIO())
        loaded = TrustRegion(box(3))
        loaded.load_state_dict(torch.load(io.BytesIO(buffer.getvalue())))
    for each in (region, loaded):
        each.update(pending, hill(pending))
    assert torch.equal(climb(loaded, hill, 3), climb(region, hill, 3))


def test_the_sample_of_format_1_opens():
    region = TrustRegion(box(3))
    region.load_state_dict(torch.load(SAMPLES / "trust_region_v1.pt"))
    assert region.center[:2].tolist() == pytest.approx([0.3, 0.7], abs=0.05)
    assert len(region.state_dict()["X"]) == 24 and len(climb(region, hill, 1)) == 2


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("bounds", lambda: TrustRegion([[0.0], [1.0]])),
        ("bounds", lambda: TrustRegion(box(3).T)),
        ("bounds", lambda: TrustRegion(box(3).flip(0))),
        ("center", lambda: TrustRegion(box(2), torch.tensor([0.5, 2]))),
        ("q", lambda: TrustRegion(box(2)).propose(0)),
        ("X", lambda: TrustRegion(box(2)).update(points(2, 3), points(2, 1))),
        ("Y", lambda: TrustRegion(box(2)).update(points(2, 2), points(2))),
        ("Yvar", lambda: TrustRegion(box(2)).update(points(2, 2), points(2, 1), -points(2, 1))),
        ("model", lambda: TrustRegion(box(2)).model),
        (
            "state_dict",
            lambda: TrustRegion(box(2)).load_state_dict(TrustRegion(box(3)).state_dict()),
        ),
    ],
)
def test_bad_input_is_named(name, call):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=f"`{name}`"):
        call()


def test_a_seed_of_64_bits_is_saved_as_torch_gives_such_seeds():
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.double)
    region, restored = TrustRegion(bounds, seed=2**64 - 1), TrustRegion(bounds)
    restored.load_state_dict(region.state_dict())
    assert torch.equal(restored.propose(3), region.propose(3))
