"""The local model as a torch module."""

import io
import pickle

import pytest
import torch
from botorch.acquisition import qKnowledgeGradient
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList
from torch.testing import assert_close

from botorch_mambo import TrustRegion
from tests.helpers import SAMPLES, hill, moments, points

T = points(3, 2)


def local_model(rows, d=2, scale=1.0):
    region, X = (
        TrustRegion(torch.tensor([[0.0] * d, [1.0] * d]).double()),
        points(rows, d, seed=rows),
    )
    region.update(X, scale * hill(X))
    return region.model


@pytest.mark.parametrize("container", [lambda model: model, ModelList])
def test_a_state_dict_makes_one_local_model_into_another(container):
    model, other = local_model(12), local_model(7, scale=50.0)
    other.posterior(T)
    torch.save(container(model).state_dict(), file := io.BytesIO())
    container(other).load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(*(moments(each, T, observation_noise=True) for each in (other, model)))


def test_a_stored_state_predicts_what_it_did():
    sample, model = torch.load(SAMPLES / "local_model_v1.pt", weights_only=True), local_model(7)
    model.load_state_dict(sample["state_dict"])
    assert_close(moments(model, sample["X"]), sample["moments"])


def test_unusable_states_are_refused():
    model = local_model(12)
    state = model.state_dict()
    for wrong, message in [
        (state | {"format_version": torch.tensor(9)}, "upgrade"),
        ({key: value for key, value in state.items() if key != "rows.Y"}, "rows.Y"),
        (local_model(8, d=3).state_dict(), "number of inputs"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.load_state_dict(wrong)


def test_it_moves_with_to():
    model = local_model(12)
    expected = model.posterior(T).mean.float()
    model = pickle.loads(pickle.dumps(model.to(torch.float32)))
    assert {t.dtype for t in model.state_dict().values() if t.is_floating_point()} == {
        torch.float32
    }
    assert_close(model.posterior(T.float()).mean, expected, atol=1e-3, rtol=0)
    assert all(tensor.is_meta for tensor in model.to("meta").state_dict().values())


def test_it_says_that_it_cannot_fantasize():
    model = local_model(12)
    with pytest.raises(UnsupportedError, match="cannot fantasize"):
        qKnowledgeGradient(model, num_fantasies=2)(T[None])
    with pytest.raises(UnsupportedError, match="AggregatedEmbeddedGP"):
        model.condition_on_observations(T, hill(T))
