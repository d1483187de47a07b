"""Each operation on one thread, and large independent ones side by side.

Threads inside an operation wait for each other by spinning, so one busy core stalls them all.
Whole tasks on threads of their own lose nothing then, and their results do not depend on timing.
"""

import ctypes
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController  # A dependency of BoTorch.

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@cache
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")


@cache
def _mkl_limit() -> Callable[[int], int]:
    """After `torch.set_num_threads`, the MKL inside torch no longer heeds OpenMP's limit."""
    try:
        library = ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"))
        return library.MKL_Set_Num_Threads_Local
    except (OSError, AttributeError):
        return lambda count: 0


def _limit_this_thread() -> tuple[Any, int]:
    """These limits bind the calling thread alone, so an objective on another keeps its own."""
    torch.get_num_threads()  # This makes torch set the thread up, which would later undo them.
    return _openmp().limit(limits=1), _mkl_limit()(1)


@contextmanager
def own_threads(device: torch.device) -> Iterator[None]:
    """Within this, `side_by_side` has as many threads as torch had. The user's setting returns."""
    count = torch.get_num_threads()
    if count == 1 or device.type != "cpu":
        yield
        return
    openmp, mkl = _limit_this_thread()
    pool = ThreadPoolExecutor(count, "botorch_mambo", _limit_this_thread)
    token = _pool.set(pool)
    try:
        yield
    finally:
        _pool.reset(token)
        pool.shutdown(cancel_futures=True)
        _mkl_limit()(mkl)
        openmp.restore_original_limits()


def side_by_side(task: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """`task` of each item, without gradients. It pays from about a millisecond a task."""
    task, items, pool = torch.no_grad()(task), list(items), _pool.get()
    return list(map(task, items) if pool is None or len(items) < 2 else pool.map(task, items))
