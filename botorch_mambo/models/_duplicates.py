"""Rows that repeat each other, exactly or nearly.

Duplicates say nothing of how well a submodel generalises, and copies of one value make the noise
look like zero. So a fit sees each group as one row. Predictions use every row, with as much of the
nugget shared within a group as the scatter of its values leaves unexplained.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo.models._scaling import Data

_RESOLUTION = 1e-6
_WIDEST = 0.05  # Duplicates differ by less than this share of the range, in every input.
_ISOLATION = 0.15  # They are this much nearer to each other than to any other row.
_STRICT = 0.01  # Or this much, if they are so few that chance could explain them, or very many.
_MOST_LOOSE_DUPLICATES = 32  # More, less tightly packed, are a region explored in detail.
_CELL_ROWS = 512
_STEEPEST = 10.0  # The slope of y in U that could explain a difference between near duplicates.


class Merged(NamedTuple):
    """One row for each group, in order of first appearance.

    Attributes:
        data: The rows.
        scatter: The variance of y within groups, beyond known noise.
        least_noise: The part of `scatter` that can only be noise.
    """

    data: Data
    scatter: float = math.inf
    least_noise: float = 0.0


def with_groups(data: Data) -> Data:
    """`data`, with duplicates in one group. Groups are numbered in order of first appearance.

    Rows that differ at all in a structured column are never duplicates.
    """
    first = _first_with_same(_cell_keys(data.U))
    distinct = first.unique()
    leaders = torch.arange(len(data), device=first.device)
    leaders[distinct] = _near_leaders(data.U, distinct)
    return replace(data, group=_groups(leaders[first], data.S))


def exact_groups(data: Data) -> Tensor:
    """A number that rows share only if they are repeats of one point."""
    return _groups(_first_with_same(_cell_keys(data.U)), data.S)


def _groups(leaders: Tensor, S: Tensor) -> Tensor:
    """Number the rows by their `leaders`, and part those whose structured columns differ."""
    for column in S.T:
        leaders = _first_with_same(leaders * len(S) + _first_with_same(column))
    return leaders.unique(return_inverse=True)[1]


def _cell_keys(U: Tensor) -> Tensor:
    """An integer hash of each rounded row, which is far quicker to sort than the rows."""
    factors = _random.uniform(_random.make_generator(0), U, U.shape[1]).mul(2**40).long()
    chunks = U.split(max(1, 2**21 // U.shape[1]))
    return torch.cat([((chunk / _RESOLUTION).round().long() * factors).sum(1) for chunk in chunks])


def _first_with_same(keys: Tensor) -> Tensor:
    labels, rows = keys.unique(return_inverse=True)[1], torch.arange(len(keys), device=keys.device)
    return rows.scatter_reduce(0, labels, rows, "amin", include_self=False)[labels]


def _near_leaders(U: Tensor, rows: Tensor) -> Tensor:
    """For each of the distinct `rows`, the first of its near duplicates."""
    n, d = len(rows), U.shape[1]
    # Chance alone isolates a share `ratio ** d` of the rows by this ratio.
    loose, strict = min(_ISOLATION, 0.02 ** (1 / d)), min(_STRICT, (0.01 / n) ** (1 / d))
    leaders = torch.arange(len(U), device=U.device).repeat(2, 1)
    directions = _random.normal(_random.make_generator(1), U, d, (n // _CELL_ROWS).bit_length() + 1)
    for cell in _cells(rows, U @ directions):
        leaders[:, cell] = cell[_leaders_in(U[cell].cpu().double(), loose, strict)]
    many = (leaders[0, rows] != rows).sum() > 3 + 2 * n * loose**d
    return leaders[0 if many else 1, rows]


def _cells(rows: Tensor, positions: Tensor) -> Iterator[Tensor]:
    """Halve `rows` along each column of `positions` in turn, which parts few duplicates."""
    if len(rows) <= _CELL_ROWS:
        yield rows.sort().values
        return
    for half in rows[positions[rows, 0].argsort(stable=True)].tensor_split(2):
        yield from _cells(half, positions[:, 1:])


def _leaders_in(points: Tensor, loose: float, strict: float) -> Tensor:
    """For each ratio and point, the first of the neighbours that come before so wide a gap."""
    n, reach = len(points), _WIDEST * points.shape[1] ** 0.5
    leaders = torch.arange(n, device="cpu").repeat(2, 1)
    distances = torch.cdist(points, points).fill_diagonal_(math.inf)
    crowded = (distances.amin(1) < reach).nonzero()[:, 0]
    if n < 3 or not len(crowded):
        return leaders
    most = max(_MOST_LOOSE_DUPLICATES, int((distances < strict * reach / _WIDEST).sum(1).max()))
    apart, nearest = distances[crowded].topk(min(most + 1, n - 1), largest=False)
    ratios = apart.new_full((2, 1, apart.shape[1] - 1), strict)
    ratios[0, :, :_MOST_LOOSE_DUPLICATES] = loose
    gaps = (apart[:, :-1] < ratios * apart[:, 1:]) & (apart[:, :-1] < reach)
    inside, own = gaps.flip(-1).cumsum(-1).flip(-1) > 0, crowded[:, None]
    first = torch.where(inside, nearest[:, :-1], own).minimum(own).amin(-1)
    close = (points[first] - points[crowded]).abs().amax(-1) < _WIDEST
    leaders[:, crowded] = torch.where(close, first, crowded)
    return leaders


def averaged(data: Data) -> Data:
    """Each group's average, in which a row of larger known noise has a smaller weight."""
    group, size = data.group, int(data.group.max()) + 1

    def total(column: Tensor) -> Tensor:
        return column.new_zeros(size, *column.shape[1:]).index_add(0, group, column)

    def average(column: Tensor) -> Tensor:
        return total(column * weight.view(-1, *[1] * (column.ndim - 1)))

    precision = 1 / (data.noise + 1e-12)
    weight, counts = precision / total(precision)[group], total(torch.ones_like(precision))
    first = _first_with_same(group).unique()
    return Data(
        data.X[first],
        average(data.U),
        data.S[first],
        average(data.basis),
        average(data.prior_mean),
        average(data.y),
        noise=average(weight * data.noise),
        group=torch.arange(size, device=group.device),
        count=counts,
    )


def merge_duplicates(data: Data) -> Merged:
    group = data.group
    freedom = len(data) - int(group.max()) - 1
    if not freedom:
        return Merged(data)
    merged = averaged(data)
    counts = merged.count
    deviations = data.y - (torch.zeros_like(counts).index_add(0, group, data.y) / counts)[group]
    squares = float((deviations.square() - data.noise * (1 - 1 / counts[group])).sum())
    signal = _STEEPEST**2 * float((data.U - merged.U[group]).square().sum())
    # A few duplicates can differ widely by chance, so the bound counts two more that agree.
    return Merged(merged, max(0, squares) / freedom, max(0, squares - signal) / (freedom + 2))
