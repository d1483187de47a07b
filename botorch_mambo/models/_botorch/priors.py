"""What `model(X)` gives in training mode: the submodels' priors, as one distribution."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from botorch.exceptions.errors import UnsupportedError
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import AddedDiagLinearOperator, KernelLinearOperator
from torch import Size, Tensor

from botorch_mambo.models._botorch.batches import Place

NO_PRIOR = (
    "The aggregate has no single prior. Train it with `model.fit()`, or by "
    "`ExactMarginalLogLikelihood` on `model(train_X)`; predict with `model.posterior(X)`, and "
    "cross-validate with `loo_cv`."
)
LogProb = Callable[[Tensor, Tensor], Tensor]  # Of the targets, given the likelihood's noise.


class _Covariances:
    """Stands for the submodels' covariances, which no one matrix holds."""

    def __init__(self, log_prob: LogProb) -> None:
        self.log_prob = log_prob

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(NO_PRIOR)


class SubmodelPriors(MultivariateNormal):
    """A likelihood builds a new one from the mean and the covariance, so that carries the rest."""

    @classmethod
    def of(cls, X: Tensor, mean: Tensor, log_prob: LogProb) -> "SubmodelPriors":
        return cls(mean, KernelLinearOperator(X, X, covar_func=_Covariances(log_prob)))

    def log_prob(self, value: Tensor) -> Tensor:
        covariance = self.lazy_covariance_matrix
        if not isinstance(covariance, AddedDiagLinearOperator):
            raise UnsupportedError(NO_PRIOR)
        if value.shape[-1:] != self.event_shape or value.numel() != self.mean.numel():
            raise ValueError(
                f"The targets have shape {tuple(value.shape)}; pass `model.train_targets`, of "
                f"shape {tuple(self.mean.shape)}."
            )
        own, noise = covariance.linear_ops
        return own.covar_func.log_prob(value.reshape_as(self.mean), noise.diagonal())


def kernel_at(kernel: Any, place: Place, shape: Size) -> Callable[[Tensor, Tensor], Tensor]:
    """One column of a kernel, for `b x n x d` blocks, with gradients in its parameters."""

    def call(a: Tensor, b: Tensor) -> Tensor:
        spaced = (slice(None), *[None] * len(shape))
        K = kernel(a[spaced], b[spaced]).to_dense()
        return K.expand(len(a), *shape, -1, -1)[(slice(None), *place)]

    return call


def mean_at(mean: Any, place: Place, shape: Size) -> Callable[[Tensor], Tensor]:
    """The same for a mean, at `n x d` points."""
    return lambda X: mean(X).expand(*shape, -1)[place]


def module_log_priors(model: Any, like: Tensor) -> Tensor:
    """What `ExactMarginalLogLikelihood` adds for the priors of given modules."""
    total = torch.zeros_like(like)
    for _, module, prior, value_in, _ in model.named_priors():
        terms = prior.log_prob(value_in(module))
        total = total + terms.reshape(*terms.shape[: like.ndim], -1).sum(-1).sum_to_size(like.shape)
    return total
