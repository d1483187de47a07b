"""Keeping small work on one thread, where a second gains nothing and stalls on a busy machine."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController  # A dependency of BoTorch.

_LEAST_SHARED_ROWS = 1000


@cache
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")


def threads_for(rows: int) -> AbstractContextManager[Any]:
    """OpenMP's limit binds the calling thread alone, so an objective on another keeps its own."""
    # Asking also makes torch set this thread up, which would later undo the limit.
    if torch.get_num_threads() == 1 or rows >= _LEAST_SHARED_ROWS:
        return nullcontext()
    return _openmp().limit(limits=1)
