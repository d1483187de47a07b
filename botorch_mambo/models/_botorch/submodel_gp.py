"""A submodel as a GPyTorch `ExactGP`."""

import gpytorch
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_mambo.models._prediction.aggregate import Aggregate


class SubmodelEmbedding(InputTransform):
    """Maps `batch_shape x d` inputs to the embedded inputs, the basis values and the prior mean."""

    def __init__(self, aggregate: Aggregate, index: int) -> None:
        super().__init__()
        # The training inputs are given already embedded.
        self.transform_on_train = False
        self.transform_on_eval = self.transform_on_fantasize = True
        self._scaling, self._mean = aggregate.learned.scaling, aggregate.options.mean
        self._embedding = aggregate.learned.hyperparameters[index].embedding

    def transform(self, X: Tensor) -> Tensor:
        U, basis, prior_mean = self._scaling.points(X, self._mean)
        return torch.cat([self._embedding(U), basis, prior_mean.unsqueeze(-1)], -1)


class SubmodelGP(gpytorch.models.ExactGP, GPyTorchModel):
    """A snapshot of one submodel, between the user's input and outcome transforms.

    Attributes:
        rows: The indices of its rows in `train_X`.
        dim: Its embedded dimension.
        input_transform: Its embedding.
    """

    _num_outputs = 1
    train_inputs: tuple[Tensor]
    train_targets: Tensor

    def __init__(self, aggregate: Aggregate, index: int) -> None:
        submodel, scaling = aggregate.submodel(index), aggregate.learned.scaling
        hyperparameters, scale = submodel.hyperparameters, aggregate.covariance_scale
        rows, y, noise = submodel.rows, submodel.y, submodel.noise
        points = torch.cat(submodel.points, -1)
        prior_mean = aggregate.data.prior_mean[rows]
        if (added := submodel.added) is not None:
            numbers = len(aggregate.data) + torch.arange(len(added.y), device=rows.device)
            rows, points = (
                torch.cat([rows, numbers]),
                torch.cat([points, torch.cat(added.points, -1)]),
            )
            y, noise = torch.cat([y, added.y]), torch.cat([noise, added.noise])
            prior_mean = torch.cat([prior_mean, aggregate.added_prior_mean()])
        inputs = torch.cat([points, prior_mean[:, None]], -1)
        targets = scaling.y_mean + scaling.y_std * (y + prior_mean)
        super().__init__(inputs, targets, fixed_noise_likelihood(scale * noise))
        self.rows, self.dim = rows, submodel.points.Z.shape[-1]
        self._scaling = scaling
        self.input_transform = SubmodelEmbedding(aggregate, index)
        stationary = RBFKernel() if hyperparameters.kernel == "rbf" else MaternKernel(nu=2.5)
        self.covar_module = ScaleKernel(stationary)
        self.basis_module = LinearKernel()
        self.to(inputs)
        stationary.lengthscale = inputs.new_ones(())
        self.covar_module.outputscale = scale * hyperparameters.variance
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


def fixed_noise_likelihood(noise: Tensor) -> FixedNoiseGaussianLikelihood:
    """GPyTorch's likelihood without its absolute floor, which is wrong for tiny targets."""
    likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(noise))
    likelihood.noise_covar.noise = noise
    return likelihood
