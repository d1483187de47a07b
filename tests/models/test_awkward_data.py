"""Data as it comes, bad input, and properties that hold for any data."""

import pytest
import torch
from botorch.exceptions import BotorchError
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from tests.helpers import fitted, hill, hill_data, moments, points

X, Y, YVAR = hill_data()
T = points(5, 4)
presets = pytest.mark.parametrize("preset", ["adaptive", "paper"])


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1, 1e9), (1e12, 0)])
@pytest.mark.parametrize("transform", [{}, {"outcome_transform": None}])
@pytest.mark.slow
def test_the_units_of_y_do_not_matter(scale, shift, transform):
    model = AggregatedEmbeddedGP(X, scale * Y + shift, scale**2 * YVAR, seed=0, **transform).fit()
    found, expected = model.posterior(T), fitted().posterior(T)
    assert_close((found.mean - shift) / scale, expected.mean, atol=2e-3, rtol=0)
    assert_close(found.variance / scale**2, expected.variance, atol=0, rtol=0.15)


def test_samples_of_tiny_targets_stay_tiny():
    model = AggregatedEmbeddedGP(X, 1e-9 * Y, seed=0).fit()
    assert model.posterior(T.repeat(3, 1)).rsample().abs().max() < 1e-8


def test_the_units_of_x_do_not_matter():
    scale, shift = torch.tensor([[1e-8, 1e7, 1, 1e3], [0, -1e9, 5, 0]]).double()
    model = AggregatedEmbeddedGP(X * scale + shift, Y, YVAR, seed=0).fit()
    assert_close(
        model.posterior(T * scale + shift).mean, fitted().posterior(T).mean, atol=2e-3, rtol=0
    )


AWKWARD = {
    "constant column": (X.index_fill(1, torch.tensor([3]), 7.0), Y, None),
    "repeated rows": (X[:15].repeat(3, 1), Y[:15].repeat(3, 1), 0 * Y[:15].repeat(3, 1)),
    "nearly repeated rows": (torch.cat([X, X + 1e-13]), torch.cat([Y, Y + 0.01]), None),
    "zero variances": (X, hill(X), 0 * YVAR),
    "constant Y": (X, 0 * Y + 3, None),
    "one row": (X[:1], Y[:1], None),
    "two rows": (X[:2], Y[:2], YVAR[:2]),
    "one input": (X[:, :1], X[:, :1].sin(), None),
}


@presets
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.slow
def test_awkward_data_gives_a_sound_model(case, dtype, preset):
    data = [None if tensor is None else tensor.to(dtype) for tensor in AWKWARD[case]]
    posterior = AggregatedEmbeddedGP(*data, seed=0, preset=preset).fit().posterior(data[0])
    assert posterior.mean.dtype == dtype and posterior.rsample().isfinite().all()
    assert (posterior.variance > 0).all()
    spread = float(data[1].max() - data[1].min())
    tolerance = 1e-4 + spread * (0.05 if preset == "adaptive" and case != "two rows" else 1)
    assert_close(posterior.mean, data[1], atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"train_X": X.numpy()}, "train_X"),
        ({"train_X": X[0]}, "train_X"),
        ({"train_X": X / 0}, "train_X"),
        ({"train_Y": Y[:, 0]}, "train_Y"),
        ({"train_Y": Y.float()}, "train_Y"),
        ({"train_Y": Y * torch.nan}, "train_Y"),
        ({"train_Yvar": -YVAR}, "train_Yvar"),
        ({"train_Yvar": YVAR[:5]}, "train_Yvar"),
        ({"train_X": X[:, :1].expand(40, 100_001)}, "train_X"),
        ({"train_X": X[0, :1].expand(10**7, 10**5), "train_Y": Y[0].expand(10**7, 1)}, "GiB"),
        ({"preset": "fast"}, "preset"),
        ({"seed": -1}, "seed"),
        ({"embedding": []}, "embedding"),
        ({"embedding": lambda X, y, generator: X}, "embedding"),
        ({"partition": lambda y, m, most, generator: [torch.tensor([40])] * m}, "partition"),
        ({"weighting": lambda scores: -scores.rows}, "weighting"),
        ({"embedding_dim": (5, 2)}, "embedding_dim"),
        ({"kernel": "cubic"}, "kernel"),
        ({"mean": "zero"}, "mean"),
    ],
)
def test_bad_input_is_named(arguments, named):
    with pytest.raises((ValueError, BotorchError), match=named):
        AggregatedEmbeddedGP(**({"train_X": X, "train_Y": Y} | arguments)).fit()


cases = {
    "n": st.integers(1, 30),
    "d": st.integers(1, 8),
    "seed": st.integers(0, 1000),
    "preset": st.sampled_from(["adaptive", "paper"]),
}


@given(**cases, max_rows=st.sampled_from([8, 2000]))
@pytest.mark.slow
def test_weights_sum_to_one_and_covariances_are_valid(n, d, seed, preset, max_rows):
    data = points(n, d, seed=seed), points(n, 1, seed=seed + 1)
    model = AggregatedEmbeddedGP(*data, seed=seed, preset=preset, max_rows=max_rows).fit()
    assert model.weights.min() >= 0 and model.weights.sum() == pytest.approx(1)
    covariance = moments(model, torch.cat([data[0], points(6, d)]))[1]
    assert torch.linalg.eigvalsh(covariance).min() > -1e-9


@given(**cases, power=st.integers(-40, 40), shift=st.integers(-1000, 1000))
@pytest.mark.slow
def test_affine_changes_of_y_carry_through(n, d, seed, preset, power, shift):
    n, scale = n + 1, 2.0**power
    inputs, values = points(n, d, seed=seed), points(n, 1, seed=seed + 1)
    plain = AggregatedEmbeddedGP(inputs, values, seed=seed, preset=preset)
    moved = AggregatedEmbeddedGP(inputs, scale * (values + shift), seed=seed, preset=preset)
    # Rounding may send two fits of pure noise to different optima, so they share one.
    state = plain.fit().state_dict()
    moved.load_state_dict(
        moved.state_dict() | {k: v for k, v in state.items() if "states." in k}, False
    )
    mean, covariance = moments(moved, points(3, d))
    expected = moments(plain, points(3, d))
    assert_close((mean / scale - shift, covariance / scale**2), expected, atol=1e-6, rtol=1e-6)
