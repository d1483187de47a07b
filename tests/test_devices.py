"""Device checks that need no GPU, and CUDA tests that skip without one."""

import sys
from pathlib import Path

import pytest
import torch
from botorch.cross_validation import loo_cv
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import RBFKernel
from gpytorch.means import ZeroMean
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import botorch_mambo
from benchmarks.device import COLUMNS, structured_rows
from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo._readers.bounds import read_box
from botorch_mambo.models._embeddings import EMBEDDINGS
from tests.helpers import ONE_GP, bowl, fitted, hill, hill_data, moments, points, run

PACKAGE = str(Path(botorch_mambo.__file__).parent)
NAMES = "tensor as_tensor zeros ones full empty eye arange linspace rand randn randint randperm"
FACTORIES = {getattr(torch, name) for name in NAMES.split()}
cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


class Placeless(TorchFunctionMode):
    """Notes tensors that code under `folder` makes without saying where."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.found = folder, set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        caller = sys._getframe(1)
        ours = caller.f_code.co_filename.startswith(self.folder)
        if ours and function in FACTORIES and "device" not in (kwargs or {}):
            self.found.add(f"{caller.f_code.co_filename}:{caller.f_lineno}")
        return function(*args, **(kwargs or {}))


def structured_model(device="cpu"):
    """With every kind of column and with varying noise, and some points for it."""
    X, Y, where = (each.to(device) for each in structured_rows(120))
    return AggregatedEmbeddedGP(X, Y, seed=0, **COLUMNS, **ONE_GP).fit(), where[:3]


def test_the_check_catches_a_tensor_without_a_device():
    with Placeless(__file__) as check:
        torch.zeros(2)
    assert len(check.found) == 1


@pytest.mark.slow
def test_every_tensor_is_made_on_a_named_device():
    T = points(2, 4)
    X, Y, _ = hill_data(12)
    with Placeless(PACKAGE) as check:
        given = {"covar_module": RBFKernel(), "mean_module": ZeroMean()}
        loo_cv(AggregatedEmbeddedGP(X.repeat(2, 1), Y.repeat(2, 1), **given).fit())
        for options in ({"embedding": EMBEDDINGS}, {"preset": "paper"}, {"max_rows": 16}):
            model = fitted(**options).condition_on_observations(T, hill(T))
            model.load_state_dict(model.state_dict())
            draw_matheron_paths(model, torch.Size([2]))(T)
            model.feature_importance()
        model, where = structured_model()
        assert "states.0.noise.logs" in model.state_dict()
        draw_matheron_paths(model, torch.Size([2]))(where)
        model.condition_on_observations(where, where[:, :1]).feature_importance()
        for preset in ("adaptive", "paper"):
            result = run(bounds=torch.tensor([[0.0] * 3, [1.0] * 3]), budget=70, preset=preset)
            result.model.posterior(result.x)
    assert not check.found


@pytest.mark.parametrize("device", ["meta", "mps", "cuda:99", "gpu"])
def test_a_device_that_cannot_compute_is_refused_before_any_call(device):
    with pytest.raises(ValueError, match='float64.*`device="cpu"`'):
        run(lambda p: pytest.fail("called"), {"rate": (0, 1)}, device=device)


def test_named_inputs_compute_on_the_device_given(monkeypatch):
    monkeypatch.setattr("botorch_mambo._space.box.read_device", torch.device)
    assert read_box({"rate": (0, 1)}, device="meta").tensor([0.5]).is_meta
    box = read_box(torch.tensor([[0.0], [1.0]]), device="meta")
    assert box.like.is_meta and box.for_user(box.high).tolist() == [1]


def tensors_in(thing, seen):
    if torch.is_tensor(thing):
        yield thing
    elif id(thing) not in seen and not isinstance(thing, type):
        seen.add(id(thing))
        if isinstance(thing, dict):
            children = thing.values()
        elif isinstance(thing, list | tuple):
            children = thing
        else:
            children = getattr(thing, "__dict__", {}).values()
        for child in children:
            yield from tensors_in(child, seen)


@pytest.mark.parametrize("known_noise", [True, False])
@pytest.mark.slow
def test_moving_leaves_no_tensor_behind(known_noise):
    model, T = AggregatedEmbeddedGP(*hill_data()[: 2 + known_noise]).fit(), points(2, 4)
    model = model.condition_on_observations(T, hill(T))
    model.posterior(T)
    devices = [tensor.device.type for tensor in tensors_in(model.to("meta"), set())]
    assert len(devices) > 30 and set(devices) == {"meta"}


@cuda
@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"max_rows": 16}])
def test_cuda_model_matches_the_cpu(options):
    model = AggregatedEmbeddedGP(*(t.cuda() for t in hill_data()), seed=0, **options).fit()
    found = moments(model, points(3, 4).cuda())
    assert found[0].is_cuda
    assert_close(found, moments(model.cpu(), points(3, 4)), check_device=False, atol=1e-6, rtol=0)


def test_moving_takes_the_structured_columns_and_the_noise_along():
    model, where = structured_model()
    model.posterior(where, observation_noise=True)
    assert {tensor.device.type for tensor in tensors_in(model.to("meta"), set())} == {"meta"}


@cuda
def test_cuda_structured_model_matches_the_cpu():
    model, where = structured_model("cuda")
    found = moments(model, where, observation_noise=True)
    expected = moments(model.cpu(), where.cpu(), observation_noise=True)
    assert found[0].is_cuda
    assert_close(found, expected, check_device=False)


@cuda
@pytest.mark.parametrize("acquisition", ["log_ei", "thompson"])
def test_cuda_loop(acquisition):
    result = run(
        bounds=torch.tensor([[0.0] * 3, [1.0] * 3]).double().cuda(), acquisition=acquisition
    )
    assert result.x.is_cuda and result.model.weights.is_cuda and bowl(result.x) < 0.02


@cuda
def test_cuda_loop_with_named_inputs():
    result = run(lambda p: (p["a"] - 0.3) ** 2, {"a": (0, 1), "b": (0, 1)}, device="cuda")
    assert result.model.weights.is_cuda and result.x["a"] == pytest.approx(0.3, abs=0.1)
