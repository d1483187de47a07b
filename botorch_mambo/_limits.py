"""The largest tables that the package takes."""

import os

import torch
from botorch.exceptions.errors import InputDataError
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
