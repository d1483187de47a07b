"""A submodel as a GPyTorch `ExactGP`."""

import copy
from typing import NamedTuple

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
from botorch_mambo.models._submodels.hyperparameters import Embedded


class _Columns(NamedTuple):
    Z: Tensor
    basis: Tensor
    S: Tensor
    amplitude: Tensor
    mean: Tensor


class SubmodelEmbedding(InputTransform):
    """Maps `batch_shape x d` inputs to the embedded inputs, the basis values and the prior mean.

    Any structured columns come before the mean, and then the prior's amplitude if it varies.
    """

    def __init__(self, aggregate: Aggregate, index: int) -> None:
        super().__init__()
        # The training inputs are given already embedded.
        self.transform_on_train = False
        self.transform_on_eval = self.transform_on_fantasize = True
        self._scaling, self._mean = aggregate.learned.scaling, aggregate.options.mean
        self._submodel = aggregate.unconditioned.submodel(index)

    def transform(self, X: Tensor) -> Tensor:
        points = self._scaling.points(X, self._mean)
        return self.with_prior(self._submodel.embed(points), points.prior_mean)

    def with_prior(self, points: Embedded, prior_mean: Tensor) -> Tensor:
        submodel, columns = self._submodel, [*points]
        if submodel.prior_mean is not None or submodel.amplitude is not None:
            own_mean, amplitude = submodel.prior_at(points)
            prior_mean = prior_mean + own_mean
            columns += [] if submodel.amplitude is None else [amplitude[..., None]]
        return torch.cat([*columns, prior_mean[..., None]], -1)


class SubmodelGP(gpytorch.models.ExactGP, GPyTorchModel):
    """A snapshot of one submodel, between the user's input and outcome transforms.

    Attributes:
        rows: The indices of its rows in `train_X`.
        dim: Its embedded dimension.
        input_transform: Its embedding.
        covar_module: Its kernel, scaled by the variance and the calibration.
        structure: Its kernel's terms for the structured columns, or `None`.
    """

    _num_outputs = 1
    train_inputs: tuple[Tensor]
    train_targets: Tensor

    @outside_inference_mode()
    def __init__(self, aggregate: Aggregate, index: int) -> None:
        submodel, scaling = aggregate.submodel(index), aggregate.learned.scaling
        hyperparameters, scale = submodel.hyperparameters, aggregate.covariance_scale
        rows, noise, embedding = submodel.rows, submodel.noise, SubmodelEmbedding(aggregate, index)
        self._sizes = [each.shape[-1] for each in submodel.points]
        self.dim, self.structure, self._scaling = self._sizes[0], hyperparameters.structure, scaling
        inputs = embedding.with_prior(submodel.points, aggregate.data.prior_mean[rows])
        y = inputs[:, -1] + self.split(inputs).amplitude * submodel.y
        if (added := submodel.added) is not None:
            numbers = len(aggregate.data) + torch.arange(len(added.y), device=rows.device)
            prior_mean = aggregate.added_prior_mean()
            inputs = torch.cat([inputs, embedding.with_prior(added.points, prior_mean)])
            rows, y = torch.cat([rows, numbers]), torch.cat([y, prior_mean + added.y])
            noise = torch.cat([noise, added.noise])
        likelihood = fixed_noise_likelihood(scale * noise * self.split(inputs).amplitude ** 2)
        super().__init__(inputs, scaling.y_mean + scaling.y_std * y, likelihood)
        self.rows, self.input_transform = rows, embedding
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

    def split(self, x: Tensor) -> _Columns:
        """The parts of the output of `input_transform`."""
        end, mean = sum(self._sizes), self._scaling.y_std * x[..., -1]
        Z, basis, S = x[..., :end].split(self._sizes, -1)
        amplitude = x[..., end:-1].prod(-1)  # One, if it has no column.
        return _Columns(Z, basis, S, amplitude, self._scaling.y_mean + mean)

    def prior_covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        a, b = self.split(x1), self.split(x2)
        K = self.covar_module(a.Z, b.Z).to_dense()
        if self.structure is not None:
            factor, added = self.structure(a.S, b.S)
            K = K * factor + self.basis_module.variance * added
        K = K + self.basis_module(a.basis, b.basis).to_dense()
        return K * a.amplitude.unsqueeze(-1) * b.amplitude.unsqueeze(-2)

    def forward(self, x: Tensor) -> MultivariateNormal:
        covariance = to_linear_operator(self.prior_covariance(x, x))
        return MultivariateNormal(self.split(x).mean, covariance)
