"""Checks on the data and the GPyTorch modules given to the model."""

import torch
from botorch.exceptions.errors import BotorchTensorDimensionError, InputDataError
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Size, Tensor

from botorch_mambo._limits import check_size
from botorch_mambo.models._botorch.batches import batch_shape_of


def check_training_data(X: Tensor, Y: Tensor, Yvar: Tensor | None) -> None:
    given = {"train_X": X, "train_Y": Y} | ({} if Yvar is None else {"train_Yvar": Yvar})
    for name, tensor in given.items():
        if not torch.is_tensor(tensor) or tensor.dtype not in (torch.float32, torch.float64):
            raise InputDataError(
                f"`{name}` must be a float32 or float64 tensor; "
                f"use `torch.as_tensor({name}, dtype=torch.double)`."
            )
        if (tensor.dtype, tensor.device) != (X.dtype, X.device):
            raise InputDataError(
                f"`{name}` differs from `train_X` in dtype or device; use `{name}.to(train_X)`."
            )
    if X.ndim < 2 or not X.numel():
        raise BotorchTensorDimensionError(
            f"`train_X` has shape {tuple(X.shape)}; it must be `batch_shape x n x d` and not empty."
        )
    if Y.shape[:-1] != X.shape[:-1] or not Y.numel():
        raise BotorchTensorDimensionError(
            f"`train_Y` has shape {tuple(Y.shape)}; give it one column for each output, "
            f"such as {(*X.shape[:-1], 1)}."
        )
    if Yvar is not None and Yvar.shape != Y.shape[-max(2, Yvar.ndim) :]:
        raise BotorchTensorDimensionError(
            f"`train_Yvar` has shape {tuple(Yvar.shape)}; give it `train_Y`'s, {tuple(Y.shape)}."
        )
    check_size("train_X", X.shape[:-1].numel(), X.shape[-1], X)
    for name, tensor in given.items():
        if not tensor.isfinite().all():
            raise InputDataError(f"`{name}` holds NaN or infinity; drop those rows.")
    if Yvar is not None and (Yvar < 0).any():
        raise InputDataError("`train_Yvar` holds negative values; pass variances, zero or more.")


def check_transforms(outcome_transform: object, input_transform: object) -> None:
    """They have the places that `SingleTaskGP` gives to its likelihood and its kernel."""
    kinds = {"likelihood": Likelihood, "covar_module": Kernel, "mean_module": Mean}
    given = {"outcome_transform": outcome_transform, "input_transform": input_transform}
    for place, module in given.items():
        for name, kind in kinds.items():
            if isinstance(module, kind):
                raise TypeError(
                    f"`{place}` is a `{type(module).__name__}`, as the order of the arguments "
                    f"differs from `SingleTaskGP`'s; pass it as `{name}=`."
                )


def check_module(name: str, module: torch.nn.Module, X: Tensor, column_shape: Size) -> None:
    """A kernel or a mean must take the `1 x d` inputs `X`, and suit the batches and outputs."""
    if name == "covar_module" and not isinstance(module, Kernel):
        raise TypeError("`covar_module` must be a `gpytorch.kernels.Kernel`; names go in `kernel`.")
    try:
        with torch.no_grad():
            shape = batch_shape_of(module, X)
            values = module(X).to_dense()
    except (RuntimeError, IndexError) as error:
        raise BotorchTensorDimensionError(
            f"`{name}` fails on {X.shape[-1]} inputs; build it for that number: {error}"
        ) from error
    if values.numel() != shape.numel():
        raise BotorchTensorDimensionError(f"`{name}` must give one value for each point.")
    check_batch_shape(name, shape, column_shape)


def check_batch_shape(name: str, shape: Size, column_shape: Size) -> None:
    pairs = zip(reversed(shape), reversed(column_shape), strict=False)
    if len(shape) > len(column_shape) or any(own not in (1, size) for own, size in pairs):
        raise BotorchTensorDimensionError(
            f"`{name}` has batch shape {tuple(shape)}; give it none, or {tuple(column_shape)}."
        )
