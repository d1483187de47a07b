"""Whole models, pickled now or by a release.

Each sample holds the pickles that one version made, and what it predicted with them.
"""

import copy
import io
import json
import pickle
import zipfile

import joblib
import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP, BasisMean
from tests.helpers import SAMPLES, hill, hill_data, moments, points, python
from tests.models.test_training import descend

X, Y, YVAR = hill_data(14)
T = points(3, 4)
ARCHIVES = {path.stem: zipfile.Path(path) for path in sorted(SAMPLES.glob("model_pickles_*.zip"))}
EXPECTED = {
    name: json.loads((each / "expected.json").read_text()) for name, each in ARCHIVES.items()
}


def through_torch(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def through_joblib(model):
    joblib.dump(model, file := io.BytesIO())
    return joblib.load(io.BytesIO(file.getvalue()))


def through_pickle(model):
    return pickle.loads(pickle.dumps(model))


def our_names_in(data):
    found = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(f"{module}.{name}")
            return super().find_class(module, name)

    Noting(io.BytesIO(data)).load()
    return {name for name in found if name.startswith("botorch_mambo")}


@pytest.fixture(scope="module")
def model():
    given = {"covar_module": RBFKernel(), "mean": BasisMean(torch.cos, torch.ones(4))}
    model = AggregatedEmbeddedGP(
        X, Y, None, input_transform=Normalize(4), embedding="dense", **given
    )
    return model.fit().condition_on_observations(T, hill(T) + 0.1)


@pytest.mark.parametrize(
    "duplicate", [through_torch, through_joblib, through_pickle, copy.deepcopy]
)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_copy_predicts_the_same_with_gradients_and_stands_alone(model, duplicate, mode):
    model.note, where = "kept", points(2, 4, seed=3).requires_grad_()
    expected = moments(model, where, observation_noise=True)
    with mode():
        other = duplicate(model)
    found = moments(other, where, observation_noise=True)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(each[1].sum(), where) for each in (found, expected)))
    other.likelihood.noise, other.covar_module.lengthscale = 0.5, 0.1
    assert_close(moments(model, where, observation_noise=True), expected)
    assert other.note == "kept" and not other.training


def test_a_pickle_names_only_public_classes(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    assert list(mll.parameters())
    names = our_names_in(pickle.dumps([mll, ModelListGP(AggregatedEmbeddedGP(X, Y, YVAR))]))
    assert names == {"botorch_mambo.AggregatedEmbeddedGP", "botorch_mambo.BasisMean"}


def test_an_unpickled_model_loads_a_state_and_fits_as_the_original_does():
    model, source = (AggregatedEmbeddedGP(X, Y, embedding="dense", seed=i) for i in range(2))
    other = through_pickle(model)
    assert_close(moments(other.fit(), T), moments(model.fit(), T))
    other.load_state_dict(source.state_dict())
    assert_close(*(moments(each, T, observation_noise=True) for each in (other, source)))


@pytest.mark.parametrize("make", [lambda: AggregatedEmbeddedGP(X, Y), lambda: BasisMean(torch.cos)])
def test_a_later_version_is_refused(make):
    with pytest.raises(ValueError, match="upgrade"):
        make().__setstate__(make().__getstate__() | {"version": 99})


@pytest.mark.parametrize(
    ("archive", "name"), [(key, name) for key, each in EXPECTED.items() for name in each["models"]]
)
@pytest.mark.slow
def test_a_stored_pickle_predicts_what_it_did_and_goes_on(archive, name):
    model = pickle.loads((ARCHIVES[archive] / f"{name}.pickle").read_bytes())
    where, expected = X.new_tensor(EXPECTED[archive]["X"]), EXPECTED[archive]["models"][name]
    for each in (model, through_pickle(model)):
        posterior = each.posterior(where, observation_noise=name != "outputs")
        assert_close(posterior.mean, X.new_tensor(expected["mean"]), atol=1e-6, rtol=0)
        assert_close(posterior.variance, X.new_tensor(expected["variance"]), atol=1e-8, rtol=1e-5)
    assert all("._" not in each for each in our_names_in(pickle.dumps(model)))
    model = model.models[0] if name == "list" else model
    (inputs,), before = model.train_inputs, model.state_dict()["states.0.counts"][1]
    assert model.fit().state_dict()["states.0.counts"][1] == before + 1
    assert model.train_inputs[0].shape == inputs.shape
    assert (
        torch.tensor(descend(model, 2)).isfinite().all()
        and model.posterior(where).mean.isfinite().all()
    )


IN_A_NEW_PROCESS = """
import io, pickle, sys, zipfile, torch
for path in sys.argv[1:]:
    archive = zipfile.ZipFile(path)
    saved = torch.load(io.BytesIO(archive.read("conditioned.pt")), weights_only=False)
    print(len(saved.train_targets), len(pickle.loads(archive.read("large.pickle")).train_targets))
"""


@pytest.mark.slow
def test_a_pickle_opens_before_the_package_is_imported():
    paths = [SAMPLES / f"{name}.zip" for name in ARCHIVES]
    assert python("-c", IN_A_NEW_PROCESS, *paths).splitlines() == ["14 500"] * len(paths)
