"""The caller's autograd mode changes no result, then or later."""

import copy

import pytest
import torch
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import Warp
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import RBFKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import GammaPrior
from torch.testing import assert_close

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo._autograd import outside_inference_mode
from tests.helpers import hill, hill_data, points, run, trace


def with_modules():
    return {
        "covar_module": RBFKernel(lengthscale_prior=GammaPrior(2.0, 2.0)),
        "likelihood": GaussianLikelihood(GammaPrior(1.1, 1.0)),
        "input_transform": Warp(3, [0]),
    }


def life_of_a_model(options):
    """Models at each stage, each used once so that its caches are filled."""
    torch.manual_seed(0)
    (X, Y, _), T = hill_data(14, 3), points(2, 3)
    fitted, loaded, unfitted = (
        AggregatedEmbeddedGP(X, Y, seed=0, num_submodels=4, **options()) for _ in range(3)
    )
    loaded.load_state_dict(fitted.fit().state_dict())
    models = [fitted, loaded.float(), unfitted, fitted.condition_on_observations(T, hill(T))]
    models += [copy.deepcopy(fitted).fit()]
    read = [(str(each), each.posterior(T), each.covar_module.lengthscale)[2] for each in models]
    functions = [lambda x, each=each: each.posterior(x).variance for each in models]
    paths = draw_matheron_paths(fitted, torch.Size([2]))
    return [*functions, paths], [*read, *fitted.feature_importance()]


def slopes(functions):
    T = points(2, 3, seed=4).requires_grad_()
    return [torch.autograd.grad(function(T).sum(), T) for function in functions]


@pytest.mark.parametrize("options", [lambda: {"input_transform": Normalize(3)}, with_modules])
@pytest.mark.slow
def test_a_model_made_in_inference_mode_is_the_same_and_has_gradients(options):
    with torch.inference_mode():
        functions, values = life_of_a_model(options)
    expected_functions, expected_values = life_of_a_model(options)
    assert_close(values, expected_values)
    assert_close(slopes(functions), slopes(expected_functions))


@pytest.mark.filterwarnings("error::botorch.exceptions.OptimizationWarning")
@pytest.mark.slow
def test_a_run_in_inference_mode_is_the_same_run():
    with torch.inference_mode():
        found = run(bounds=torch.tensor([[0.0] * 3, [1.0] * 3]).double(), budget=20)
    assert trace(found) == trace(
        run(bounds=torch.tensor([[0.0] * 3, [1.0] * 3]).double(), budget=20)
    )


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_leaving_inference_mode_turns_no_gradients_on_or_off(mode):
    with mode():
        before = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        with outside_inference_mode():
            assert (torch.is_grad_enabled(), torch.ones(1).is_inference()) == (before[0], False)
        assert (torch.is_grad_enabled(), torch.is_inference_mode_enabled()) == before
