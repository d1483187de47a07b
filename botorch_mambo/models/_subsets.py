"""The subsets: which rows each submodel holds."""

from typing import Protocol

import torch
from torch import Generator, Tensor

from botorch_mambo import _random


class Partition(Protocol):
    """Maps `n` targets to `m` tensors of row indices, each of at most `max_rows` if it can."""

    def __call__(
        self, y: Tensor, m: int, max_rows: int, generator: Generator, /
    ) -> list[Tensor]: ...


def disjoint(y: Tensor, m: int, max_rows: int, generator: Generator) -> list[Tensor]:
    """The paper's random split. Shares are drawn between 1 and 2, so sizes differ."""
    n = len(y)
    order = _random.permutation(generator, y, n)
    if n < m:  # A state saved from more rows than there now are.
        return [order[i % n, None] for i in range(m)]
    shares = (1 + _random.uniform(generator, y, m)).cumsum(0)
    cuts = ((n - m) * shares[:-1] / shares[-1]).round().long().tolist()
    parts = order.tensor_split([cut + i + 1 for i, cut in enumerate(cuts)])
    return [rows.sort().values for rows in parts]


def overlapping(y: Tensor, m: int, max_rows: int, generator: Generator) -> list[Tensor]:
    """All rows while they fit; then the highest, lowest and newest, and a sample of the rest."""
    n = len(y)
    rows = torch.arange(n, device=y.device)
    if n <= max_rows:
        return [rows] * m
    kept = max(1, max_rows // 16)
    # The model is not told which way is better, so it keeps both ends.
    ranked = y.argsort(stable=True)
    always = torch.cat([ranked[:kept], ranked[-kept:], rows[-kept:]])
    priorities = _random.uniform(generator, y, m, n).index_fill(1, always, 2)
    return list(priorities.topk(max_rows).indices.sort().values)


PARTITIONS: dict[str, Partition] = {"disjoint": disjoint, "overlapping": overlapping}


def draw_subsets(
    partition: str | Partition, y: Tensor, m: int, max_rows: int, seed: int
) -> list[Tensor]:
    """The same rows for the same seed and data, so they need not be saved."""
    generator = _random.make_generator(seed, 0)
    if isinstance(partition, str):
        return PARTITIONS[partition](y, m, max_rows, generator)
    parts = partition(y.clone(), m, max_rows, generator)
    parts = [torch.as_tensor(rows, device=y.device) for rows in parts]
    if len(parts) != m or not all(_are_rows(rows, len(y)) for rows in parts):
        raise ValueError(
            f"`partition` must return {m} non-empty tensors of distinct integers "
            f"from 0 to {len(y) - 1}."
        )
    return parts


def _are_rows(rows: Tensor, n: int) -> bool:
    if rows.ndim != 1 or rows.dtype != torch.long or not len(rows):
        return False
    return bool(rows.min() >= 0 and rows.max() < n) and len(rows.unique()) == len(rows)
