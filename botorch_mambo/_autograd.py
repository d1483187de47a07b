"""Taking gradients whatever autograd mode the caller is in."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Turn `torch.inference_mode` into `torch.no_grad`, and leave other modes as they are.

    Inference mode overrules `torch.enable_grad`, and a tensor made in it can never enter a
    gradient, so one that lands in a cache spoils later calls too. Also a decorator.
    """
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


def ordinary(tensor: Tensor) -> Tensor:
    """`tensor`, or a copy that autograd accepts if it was made in inference mode."""
    if not tensor.is_inference():
        return tensor
    with torch.inference_mode(False):
        return tensor.clone()


def make_ordinary(module: torch.nn.Module) -> None:
    """The same for all that `module` holds, in place."""
    if any(each.is_inference() for each in (*module.parameters(), *module.buffers())):
        with torch.inference_mode(False):
            vars(module).update(copy.deepcopy(vars(module), {id(module): module}))
