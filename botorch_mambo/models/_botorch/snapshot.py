"""Noticing that a user has changed a module by hand, of which torch gives no sign."""

from collections.abc import Sequence
from operator import is_

import torch
from torch import Tensor


class Snapshot:
    """Some objects, compared by identity, and some tensors, compared by value."""

    def __init__(self, objects: Sequence[object], tensors: Sequence[Tensor]) -> None:
        self._objects, self._tensors = objects, [each.detach().clone() for each in tensors]

    def has_objects(self, objects: Sequence[object]) -> bool:
        return len(objects) == len(self._objects) and all(map(is_, objects, self._objects))

    def has_values(self, tensors: Sequence[Tensor]) -> bool:
        return len(tensors) == len(self._tensors) and all(map(_same, tensors, self._tensors))

    def matches(self, objects: Sequence[object], tensors: Sequence[Tensor]) -> bool:
        return self.has_objects(objects) and self.has_values(tensors)


def _same(a: Tensor, b: Tensor) -> bool:
    return a.device == b.device and (a.is_meta or torch.equal(a, b))
