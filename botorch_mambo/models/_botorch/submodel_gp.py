"""A submodel as a GPyTorch `ExactGP`."""

import copy

import gpytorch
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo.models._botorch.noise import fixed_noise_likelihood
from botorch_mambo.models._prediction.aggregate import Aggregate
from botorch_mambo.models._submodels.given_kernel import GivenKernel


class SubmodelEmbedding(InputTransform):
    """Maps `batch_shape x d` inputs to the embedded inputs, the basis values and the prior mean."""

    def __init__(self, aggregate: Aggregate, index: int) -> None:
        super().__init__()
        # The training inputs are given already embedded.
        self.transform_on_train = False
        self.transform_on_eval = self.transform_on_fantasize = True
        self._scaling, self._mean = aggregate.learned.scaling, aggregate.options.mean
        self._hyperparameters = aggregate.learned.hyperparameters[index]
        self._own_mean = aggregate.submodel(index).prior_mean

    def transform(self, X: Tensor) -> Tensor:
        points = self._scaling.points(X, self._mean)
        embedded, prior_mean = self._hyperparameters.embed(points), points.prior_mean
        if self._own_mean is not None:
            prior_mean = prior_mean + self._own_mean(embedded)
        return torch.cat([*embedded, prior_mean[..., None]], -1)


class SubmodelGP(gpytorch.models.ExactGP, GPyTorchModel):
    """A snapshot of one submodel, between the user's input and outcome transforms.

    Attributes:
        rows: The indices of its rows in `train_X`.
        dim: Its embedded dimension.
        input_transform: Its embedding.
        covar_module: Its kernel, scaled by the variance and the calibration.
    """

    _num_outputs = 1
    train_inputs: tuple[Tensor]
    train_targets: Tensor

    @outside_inference_mode()
    def __init__(self, aggregate: Aggregate, index: int) -> None:
        submodel, scaling = aggregate.submodel(index), aggregate.learned.scaling
        hyperparameters, scale = submodel.hyperparameters, aggregate.covariance_scale
        rows, y, noise = submodel.rows, submodel.y, submodel.noise
        points = torch.cat(submodel.points, -1)
        prior_mean, own_mean = aggregate.data.prior_mean[rows], submodel.prior_mean
        if own_mean is not None:
            prior_mean = prior_mean + own_mean(submodel.points)
        if (added := submodel.added) is not None:
            numbers = len(aggregate.data) + torch.arange(len(added.y), device=rows.device)
            rows, points = (
                torch.cat([rows, numbers]),
                torch.cat([points, torch.cat(added.points, -1)]),
            )
            own = 0 if own_mean is None else own_mean(added.points)
            y, noise = torch.cat([y, added.y - own]), torch.cat([noise, added.noise])
            prior_mean = torch.cat([prior_mean, aggregate.added_prior_mean() + own])
        inputs = torch.cat([points, prior_mean[:, None]], -1)
        targets = scaling.y_mean + scaling.y_std * (y + prior_mean)
        super().__init__(inputs, targets, fixed_noise_likelihood(scale * noise))
        self.rows, self.dim = rows, submodel.points.Z.shape[-1]
        self._scaling = scaling
        self.input_transform = SubmodelEmbedding(aggregate, index)
        if isinstance(hyperparameters, GivenKernel):
            kernel, variance = copy.deepcopy(hyperparameters.module), hyperparameters.scale
        else:
            kernel = RBFKernel() if hyperparameters.kernel == "rbf" else MaternKernel(nu=2.5)
            kernel.to(inputs).lengthscale = inputs.new_ones(())
            variance = hyperparameters.variance
        self.covar_module = ScaleKernel(kernel)
        self.basis_module = LinearKernel()
        self.to(inputs)
        self.covar_module.outputscale = scale * variance
        self.basis_module.variance = scale
        self.requires_grad_(False).eval()

    def split(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The embedded inputs, basis values and prior mean in the output of `input_transform`."""
        mean = self._scaling.y_mean + self._scaling.y_std * x[..., -1]
        return x[..., : self.dim], x[..., self.dim : -1], mean

    def forward(self, x: Tensor) -> MultivariateNormal:
        Z, basis, mean = self.split(x)
        covariance = self.covar_module(Z).to_dense() + self.basis_module(basis).to_dense()
        return MultivariateNormal(mean, to_linear_operator(covariance))
