"""From the aggregates of all batches and outputs to one Gaussian distribution."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import (
    BlockDiagLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
)
from torch import Size, Tensor

from botorch_mambo.models._botorch.lazy_covariance import LazyCovariance
from botorch_mambo.models._noise.surface import NoiseSurface
from botorch_mambo.models._prediction.aggregate import Aggregate

_MAX_DENSE_POINTS = 256
_NO_SHAPE = Size()


class _Normal(MultivariateNormal):
    # If the covariance is a dense matrix times the square of a number, these are the two.
    dense_form: tuple[Tensor, Tensor | float] | None = None

    def rsample(self, sample_shape: Size = _NO_SHAPE, base_samples: Tensor | None = None) -> Tensor:
        """GPyTorch's samples, without the lazy products that take most of its time."""
        dense, shape = self.dense_form, self.loc.shape
        if dense and base_samples is not None and base_samples.shape[-len(shape) :] == shape:
            root, failed = torch.linalg.cholesky_ex(dense[0])
            if not failed.any():
                columns = base_samples.reshape(-1, *shape).movedim(0, -1)
                draws = ((dense[1] * root) @ columns).movedim(-1, 0)
                return self.loc + draws.reshape(base_samples.shape)
        return super().rsample(sample_shape, base_samples)

    @property
    def variance(self) -> Tensor:
        """GPyTorch's would raise the variances of tiny targets to an absolute floor."""
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2)
        return diagonal.clamp_min(torch.finfo(diagonal.dtype).tiny).expand(self.loc.shape)


class _MultitaskNormal(MultitaskMultivariateNormal):
    @property
    def variance(self) -> Tensor:
        flat = _Normal(self.loc, self.lazy_covariance_matrix).variance
        if self._interleaved:
            return flat.view(self._output_shape)
        return flat.unflatten(-1, (self.num_tasks, -1)).mT


def batch_slice(tensor: Tensor, batch_shape: Size, index: int, trailing: int) -> Tensor:
    """The part of `tensor` that falls to the model's `index`-th batch, with dimensions kept."""
    for dim, size in enumerate(reversed(batch_shape), start=trailing + 1):
        index, position = divmod(index, size)
        if size > 1 and tensor.ndim >= dim and tensor.shape[-dim] > 1:
            tensor = tensor.narrow(-dim, position, 1)
    return tensor


def _join_batches(parts: Sequence[Tensor], batch_shape: Size, trailing: int) -> Tensor:
    for dim, size in enumerate(reversed(batch_shape), start=trailing + 1):
        parts = [part[(None,) * max(0, dim - part.ndim)] for part in parts]
        parts = [torch.cat(list(parts[i : i + size]), -dim) for i in range(0, len(parts), size)]
    return parts[0]


def output_moments(
    aggregates: Sequence[Aggregate], batch_shape: Size, X: Tensor, unbatched: bool
) -> tuple[Tensor, LinearOperator]:
    """One output's mean and covariance, from its aggregate for each batch of the training data."""
    if unbatched and X.shape[-2] > _MAX_DENSE_POINTS:
        covariance: Callable[..., Any] = aggregates[0].covariance
        return aggregates[0].mean(X), LazyCovariance(X, X, covar_func=covariance)
    moments = [each.joint(batch_slice(X, batch_shape, i, 2)) for i, each in enumerate(aggregates)]
    mean = _join_batches([mean for mean, _ in moments], batch_shape, 1)
    matrix = _join_batches([matrix for _, matrix in moments], batch_shape, 2)
    return mean, DenseLinearOperator(matrix.expand(*mean.shape, mean.shape[-1]))


def noise_at(
    X: Tensor, surfaces: Sequence[NoiseSurface | None], constant: Tensor, batch_shape: Size
) -> Tensor:
    """By the surface of each output and batch. Without one, by the `... x 1 x outputs` values."""
    if not any(surfaces):
        return constant
    parts = []
    for index, surface in enumerate(surfaces):
        output, batch = divmod(index, batch_shape.numel())
        if surface is None:
            parts.append(batch_slice(constant, batch_shape, batch, 2)[..., output])
        else:
            parts.append(surface(batch_slice(X, batch_shape, batch, 2)))
    alike, size = torch.broadcast_tensors(*parts), batch_shape.numel()
    outputs = [
        _join_batches(alike[i : i + size], batch_shape, 1) for i in range(0, len(parts), size)
    ]
    return torch.stack(outputs, -1)


def normal(
    moments: Sequence[tuple[Tensor, LinearOperator]],
    noise: Tensor | None,
    affine: tuple[Tensor, Tensor] | None,
) -> MultivariateNormal:
    """Join the outputs, add `... x q x outputs` noise, then apply `(shift, scale)`."""
    outputs = []
    for i, (mean, covariance) in enumerate(moments):
        if noise is not None:
            mean, diagonal = torch.broadcast_tensors(mean, noise[..., i])
            covariance = covariance + DiagLinearOperator(diagonal)
        if affine is not None:
            shift, scale = affine[0][..., i], affine[1][..., i]
            mean = torch.addcmul(shift, mean, scale)
            # A factor kept apart lets sampling add its jitter before scaling, as tiny Y needs.
            if mean.shape[-1] == 1 and isinstance(covariance, DenseLinearOperator):
                covariance = DenseLinearOperator(covariance.tensor * scale.square().unsqueeze(-1))
            else:
                covariance = (
                    covariance
                    * scale.square().squeeze(-1).expand(covariance.batch_shape)[..., None, None]
                )
        outputs.append(_Normal(mean, covariance))
    return outputs[0] if len(outputs) == 1 else _MultitaskNormal.from_independent_mvns(outputs)


def stacked_normal(
    aggregates: Sequence[Aggregate],
    X: Tensor,
    outputs: Sequence[int],
    noise: Tensor | None,
    affine: tuple[Tensor, Tensor] | None,
) -> MultivariateNormal | None:
    """`normal` of a model without batches, in fewer operations, if its aggregates allow it."""
    if X.shape[-2] > _MAX_DENSE_POINTS or not X.numel():
        return None
    if len(outputs) == 1:
        return _single_normal(aggregates[outputs[0]], X, noise, affine)
    if (stack := aggregates[0].stacked_with(aggregates[1:])) is None:
        return None
    mean, covariance = stack.joint(X)
    if list(outputs) != list(range(len(aggregates))):
        mean, covariance = mean[..., outputs, :], covariance[..., outputs, :, :]
    if noise is not None:
        mean, diagonal = torch.broadcast_tensors(mean, noise.mT)
        covariance = covariance + diagonal.diag_embed()
    if affine is not None:
        shift, scale = affine[0].mT, affine[1].mT
        mean, covariance = torch.addcmul(shift, mean, scale), covariance * scale.square()[..., None]
    blocks = BlockDiagLinearOperator(DenseLinearOperator(covariance))
    return _MultitaskNormal(mean.mT, blocks, interleaved=False)


def _single_normal(
    aggregate: Aggregate, X: Tensor, noise: Tensor | None, affine: tuple[Tensor, Tensor] | None
) -> MultivariateNormal | None:
    if (stack := aggregate.own_stack()) is None:
        return None
    mean, covariance = stack.joint(X)
    mean, covariance = mean.squeeze(-2), covariance.squeeze(-3)
    found = normal([(mean, DenseLinearOperator(covariance))], noise, affine)
    if noise is None:
        found.dense_form = covariance, 1.0 if affine is None else affine[1]
    return found


def batch_normal(outputs: Sequence[MultivariateNormal]) -> MultivariateNormal:
    """The outputs as the last batch dimension."""
    covariance = torch.stack([each.covariance_matrix for each in outputs], -3)
    return _Normal(
        torch.stack([each.mean for each in outputs], -2), DenseLinearOperator(covariance)
    )
