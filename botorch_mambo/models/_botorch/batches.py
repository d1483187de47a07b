"""Taking one output or batch out of a GPyTorch module that has parameters for each."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from torch import Size, Tensor
from torch.nn import Module

# The position of one batch and output in `batch_shape x outputs`, without outputs if there is one.
Place = tuple[int, ...]


def batch_shape_of(module: Any, X: Tensor) -> Size:
    """Of a kernel, a likelihood or a mean. Not all means state it, so they are tried on `X`."""
    if isinstance(module, Kernel):
        return module.batch_shape
    return module.noise.shape[:-1] if isinstance(module, Likelihood) else module(X).shape[:-1]


def frozen_at(module: Module, place: Place, X: Tensor) -> Any:
    """A copy of a kernel or mean for one place, which later training does not change."""

    def index(shape: Size) -> Place:
        return tuple(i % size for i, size in zip(place[-len(shape) :], shape, strict=True))

    module = copy.deepcopy(module).requires_grad_(False).eval()
    _index_batches(module, index, X)
    return module


def keep_outputs(module: Module, outputs: list[int], X: Tensor) -> None:
    """Drop the parameters of all other outputs, in place."""

    def index(shape: Size) -> tuple[Any, ...]:
        kept = [i % shape[-1] for i in outputs] if shape[-1] > 1 else [0]
        return (*[slice(None)] * (len(shape) - 1), kept if len(outputs) > 1 else kept[0])

    _index_batches(module, index, X)


@torch.no_grad()
def _index_batches(module: Module, index: Callable[[Size], tuple[Any, ...]], X: Tensor) -> None:
    whole = batch_shape_of(module, X)
    parts = [
        part for part in module.modules() if not isinstance(part, torch.distributions.Distribution)
    ]
    for part, shape in [(part, Size(getattr(part, "batch_shape", whole))) for part in parts]:
        if not shape:
            continue
        for parameter in part.parameters(recurse=False):
            if parameter.shape[: len(shape)] == shape:
                parameter.data, parameter.grad = parameter.data[index(shape)].clone(), None
        if hasattr(part, "batch_shape"):
            part.batch_shape = X.new_empty(shape)[index(shape)].shape  # type: ignore[assignment]
