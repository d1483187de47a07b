"""Counting torch's operations, and the points where a GPU would make the host wait for it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# These read a value back, size their result by the values, or check a status.
_WAITING = ("_local_scalar_dense", "equal", "nonzero", "unique", "masked_select", "bincount")
_CHECKED = ("_linalg_check_errors", "cholesky_inverse", "_linalg_eigh")


class _Operations(TorchDispatchMode):
    count = waits = 0

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name = func.overloadpacket.__name__
        masked = name.startswith("index") and any(
            torch.is_tensor(index) and index.dtype == torch.bool
            for index in (args[1] if isinstance(args[1], list) else [])
        )
        self.count += 1
        self.waits += masked or any(word in name for word in _WAITING + _CHECKED)
        return func(*args, **(kwargs or {}))


class _Transfers(TorchFunctionMode):
    count = 0

    def __torch_function__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        self.count += func in (Tensor.cpu, Tensor.tolist)
        return func(*args, **(kwargs or {}))


def counted(work: Callable[[], Any], repeats: int = 1) -> dict[str, float]:
    """The mean numbers of operations, views included, and of synchronisations."""
    with _Transfers() as transfers, _Operations() as operations:
        for _ in range(repeats):
            work()
    waits = operations.waits + transfers.count
    return {"operations": operations.count / repeats, "synchronisations": waits / repeats}
