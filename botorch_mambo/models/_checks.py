"""Checks on the data given to the model."""

import os

import torch
from botorch.exceptions.errors import BotorchTensorDimensionError, InputDataError
from torch import Tensor

MAX_INPUTS = 100_000
MAX_ROWS = 10_000_000
_WORKING_COPIES = 4


def check_size(name: str, n: int, d: int, like: Tensor) -> None:
    """Refuse an `n x d` table beyond the limits, or beyond the memory of its device."""
    if d > MAX_INPUTS or n > MAX_ROWS:
        raise InputDataError(
            f"`{name}` makes {n:,} rows of {d:,} inputs; the limits are {MAX_ROWS:,} rows and "
            f"{MAX_INPUTS:,} inputs. Pass a sample, or fewer inputs."
        )
    needed, memory = _WORKING_COPIES * n * d * like.element_size(), _memory(like.device)
    if needed > memory:
        raise InputDataError(
            f"`{name}` makes {n:,} rows of {d:,} inputs, which need about {needed / 2**30:.0f} GiB "
            f"of the {memory / 2**30:.0f} GiB here. Pass a sample, or use float32."
        )


def _memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return float("inf")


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
