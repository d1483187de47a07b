"""state_dict, pickle, deepcopy and `.to()`."""

import copy
import io
import pickle

import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.means import LinearMean
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from tests.helpers import SAMPLES, fitted, hill, hill_data, moments, points

X, Y, YVAR = hill_data()
T = points(3, 4)


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"max_rows": 16}])
@pytest.mark.parametrize("Yvar", [YVAR, None])
@pytest.mark.slow
def test_state_dict_loads_into_another_seed(options, Yvar):
    def build(seed):
        return AggregatedEmbeddedGP(X, Y, Yvar, input_transform=Normalize(4), seed=seed, **options)

    model, other = build(0).fit(), build(5)
    other.posterior(T)
    torch.save(model.state_dict(), file := io.BytesIO())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(*(moments(each, T, observation_noise=True) for each in (other, model)))


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}])
@pytest.mark.parametrize("container", [lambda model: model, ModelListGP, torch.nn.Sequential])
def test_state_dict_carries_known_noise_into_inferred_and_back(options, container):
    data = hill_data(30, noise=0.2)
    known = AggregatedEmbeddedGP(*data, seed=0, **options).fit()
    inferred, again = (AggregatedEmbeddedGP(*data[:size], **options) for size in (2, 3))
    for source, target in ((known, inferred), (inferred, again)):
        container(target).load_state_dict(container(source).state_dict())
        assert_close(moments(target, T), moments(known, T), atol=1e-6, rtol=0)
    assert inferred.likelihood.noise >= known.likelihood.noise.mean()


def test_a_state_needs_a_model_with_or_without_a_kernel_as_it_had():
    with pytest.raises(ValueError, match="covar_module"):
        AggregatedEmbeddedGP(X, Y, covar_module=RBFKernel()).load_state_dict(
            AggregatedEmbeddedGP(X, Y).state_dict(), strict=False
        )


@pytest.mark.parametrize("outputs", [1, 2])
def test_states_stacked_by_a_batch_dimension_load_into_a_batched_model(outputs):
    targets = torch.stack([torch.cat([Y, X[:, i : i + 1]], 1)[:, -outputs:] for i in range(3)])
    apart = [AggregatedEmbeddedGP(X, each, embedding="dense", seed=0).fit() for each in targets]
    states = [each.state_dict() for each in apart]
    keys = [key for key in states[0] if "_is_trained" not in key and "least_noise" not in key]
    stacked = {key: torch.stack([state[key] for state in states]) for key in keys}
    batched = AggregatedEmbeddedGP(X.expand(3, -1, -1), targets, embedding="dense")
    batched.load_state_dict(stacked, strict=False)
    assert_close(batched.posterior(T).mean, torch.stack([m.posterior(T).mean for m in apart]))
    with pytest.raises(ValueError, match="expand all"):
        batched.load_state_dict(stacked | {"states.0.weights": states[0]["states.0.weights"]})


def test_state_dict_loads_into_fewer_rows():
    smaller = AggregatedEmbeddedGP(X[1:], Y[1:], YVAR[1:])
    smaller.load_state_dict(fitted().state_dict())
    assert_close(smaller.posterior(T).mean, fitted().posterior(T).mean, atol=0.02, rtol=0)


@pytest.mark.parametrize("container", [ModelListGP, torch.nn.Sequential])
def test_nested_loading(container):
    model, other = fitted(), AggregatedEmbeddedGP(X, Y, YVAR, seed=3)
    other.posterior(T)
    container(other).load_state_dict(container(model).state_dict())
    assert_close(moments(other, T), moments(model, T))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_predict_the_same(duplicate):
    model = fitted().condition_on_observations(T, hill(T) + 0.1)
    expected = moments(model, T.clone().requires_grad_())
    assert_close(moments(duplicate(model), T), expected)


def test_changing_dtype_after_a_prediction():
    model = fitted().condition_on_observations(T, hill(T) + 0.1)
    expected = model.posterior(T).mean
    single = model.to(torch.float32).posterior(T.float()).mean
    assert_close(single, expected.float(), atol=0.03, rtol=0)
    assert_close(model.double().posterior(T).mean, expected, atol=1e-4, rtol=0)


def test_unusable_states_are_refused():
    model = fitted()
    state, expected = model.state_dict(), moments(model, T)
    for wrong, message in [
        (state | {"format_version": torch.tensor(99)}, "upgrade"),
        ({k: v for k, v in state.items() if k != "states.0.members.1.theta"}, "lacks"),
        (fitted(d=5).state_dict(), "numbers of inputs"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.load_state_dict(wrong)
    assert_close(moments(model, T), expected)


@pytest.mark.parametrize(
    ("file", "name"),
    [("models_v1.pt", name) for name in ("adaptive", "paper", "pooled")]
    + [("models_v2_kinds.pt", name) for name in ("neighbours", "uneven")]
    + [("models_v3.pt", name) for name in ("large", "noise-free")]
    + [("models_v4.pt", name) for name in ("trend", "structured")],
)
def test_a_stored_sample_predicts_what_it_did(file, name):
    sample = torch.load(SAMPLES / file, weights_only=True)[name]
    model = AggregatedEmbeddedGP(*sample["data"], **sample["options"])
    model.load_state_dict(sample["state_dict"])
    assert_close(moments(model, sample["X"]), sample["moments"], atol=1e-6, rtol=0)


def test_a_stored_sample_keeps_its_varying_noise_in_a_state_and_in_a_pickle():
    sample = torch.load(SAMPLES / "models_v4.pt", weights_only=True)["structured"]
    model = AggregatedEmbeddedGP(*sample["data"], **sample["options"])
    model.load_state_dict(sample["state_dict"])
    unpickled = pickle.loads(sample["pickle"].numpy().tobytes())
    for each in (model, unpickled):
        variance = each.posterior(sample["X"], observation_noise=True).variance
        assert_close(variance, sample["noisy_variance"])
    assert not any(each.requires_grad for each in unpickled.parameters())


def test_format_1_sample_keeps_its_known_noise_in_a_model_that_infers_it():
    sample = torch.load(SAMPLES / "models_v1.pt", weights_only=True)["adaptive"]
    model = AggregatedEmbeddedGP(*sample["data"][:2], **sample["options"])
    model.load_state_dict(sample["state_dict"])
    assert_close(moments(model, sample["X"]), sample["moments"], atol=1e-6, rtol=0)


def with_modules(*data):
    return AggregatedEmbeddedGP(
        *data, covar_module=ScaleKernel(RBFKernel(ard_num_dims=4)), mean_module=LinearMean(4)
    )


@pytest.mark.parametrize(
    ("name", "build"), [("twins", AggregatedEmbeddedGP), ("modules", with_modules)]
)
def test_format_2_sample_predicts_what_it_did(name, build):
    sample = torch.load(SAMPLES / "models_v2.pt", weights_only=True)[name]
    model = build(*sample["data"])
    model.load_state_dict(sample["state_dict"])
    assert_close(moments(model, sample["X"]), sample["moments"], atol=1e-6, rtol=0)
