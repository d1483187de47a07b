"""From the ledger's calls to the evidence that the search works on."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_mambo._readers.outcomes import Goal
from botorch_mambo._space.space import Space
from botorch_mambo.acquisition._evidence import Domain, Evidence, Output
from botorch_mambo.loop._data.ledger import INITIAL, SEARCH, Ledger
from botorch_mambo.loop._data.targets import Summary

_GLITCH_DEVIATIONS = 12
_SEM_FREEDOM = 8  # A given sem counts as this many repeats.
_SELF_SUFFICIENT = 10  # The repeats from which a point's own variance is used.
_UNIT_FROM = 8
_LARGEST = 1e140


class Glitch(NamedTuple):
    """A call that its point's repeats contradict, by `excess`, as no other call is."""

    call: int
    excess: float


class Observations(NamedTuple):
    """The evidence, with the ledger's number for each row and the unit of the objective."""

    evidence: Evidence
    points: np.ndarray
    unit: float
    glitch: Glitch | None


def unit_of(values: np.ndarray) -> float:
    """A power of two near the values' spread, so that their squares neither vanish nor overflow."""
    values = values[~np.isnan(values)]
    gaps = np.abs(values / 2 - values[:1] / 2)
    gaps = gaps[gaps > 0][:_UNIT_FROM]  # Later values leave it as it is.
    return (
        float(2.0 ** np.floor(np.log2(np.quantile(gaps, 0.25, method="lower"))))
        if len(gaps)
        else 1.0
    )


def in_units(values: np.ndarray, unit: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return (values / unit).clip(-_LARGEST, _LARGEST)


def find_glitch(points: np.ndarray, values: np.ndarray) -> Glitch | None:
    """Several wild values are the noise's nature, and count in full. One alone is a glitch."""
    summary = Summary.of(points, values)
    row = int(np.where(summary.counts >= 3, summary.squares, 0).argmax())
    calls = np.flatnonzero((points == summary.points[row]) & ~np.isnan(values))
    if len(calls) < 3:
        return None
    call = calls[np.abs(values[calls] - summary.means[row]).argmax()]
    rest = values[calls[calls != call]]
    # Noise can be far larger at bad points, and must not excuse a value that is too good.
    others = summary.means <= (
        np.nanmedian(summary.means) if values[call] < rest.mean() else np.inf
    )
    others[row] = False
    squares = summary.squares[others].sum() + np.square(rest - rest.mean()).sum()
    variance = squares / (summary.freedom[others].sum() + len(rest) - 1)
    excess = float(values[call] - rest.mean())
    # Where values are often equal, as counts are, one that differs is nothing special.
    is_common = (values == values[call]).sum() > 1
    lone = excess**2 > _GLITCH_DEVIATIONS**2 * variance and not is_common
    return Glitch(int(call), excess) if lone else None


def cleaned(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float, Glitch | None]:
    """The values in their unit, with a glitch replaced by the mean of its point's other values."""
    unit = unit_of(values)
    values = in_units(values, unit)
    if (glitch := find_glitch(points, values)) is not None:
        values[glitch.call] -= glitch.excess
    return values, unit, glitch


def _output(rows: np.ndarray, values: np.ndarray, sems: np.ndarray, doubted: np.ndarray) -> Output:
    summary, n = Summary.of(rows, values), len(doubted)
    counts, valid = summary.counts, ~np.isnan(values)
    told = valid & ~np.isnan(sems)
    given = np.bincount(rows[told], minlength=n)
    squares = summary.squares + _SEM_FREEDOM * np.bincount(rows[told], sems[told] ** 2, n)
    freedom = summary.freedom + _SEM_FREEDOM * given
    # The variance of a few skewed values is lowest where their mean is luckiest.
    trusted = (given > 0) | (counts >= _SELF_SUFFICIENT)
    known = trusted * squares / np.maximum(freedom * counts, 1)
    lowest, highest = np.full(n, np.inf), np.full(n, -np.inf)
    np.minimum.at(lowest, rows[valid], values[valid])
    np.maximum.at(highest, rows[valid], values[valid])
    if doubted.any() and valid.any():
        known = known + doubted * values[valid].var()
    return Output(counts, summary.means, squares, freedom, known, lowest, highest)


def observe(ledger: Ledger, space: Space, goal: Goal) -> Observations:
    table = ledger.table
    distinct, first, inverse = np.unique(table.point, return_index=True, return_inverse=True)
    points, rows = distinct[first.argsort()], first.argsort().argsort()[inverse]
    X, failed = ledger.rows(points), np.isnan(table.value)
    values, unit, glitch = cleaned(rows, table.value)
    # The cube cannot show that an added row had another value of an input that is now fixed.
    doubted = ~space.fits_cube(X)
    objective = _output(rows, values, in_units(table.sem, unit), doubted)
    metrics, sems = (
        columns.clip(-_LARGEST, _LARGEST).T for columns in ledger.metrics(goal.limited)
    )
    evidence = Evidence(
        space.to_unit(X),
        space.contains(X) & (objective.counts > 0),
        np.bincount(rows, failed, len(points)),
        objective,
        [_output(rows, *pair, doubted) for pair in zip(metrics, sems, strict=True)],
        np.stack([goal.low, goal.high]),
        rows,
        np.where(failed, -1, table.stream),
        pending_points(ledger, space),
    )
    return Observations(evidence, points, unit, glitch)


def pending_points(ledger: Ledger, space: Space) -> Tensor:
    awaited = [ledger.orders[i] for i in ledger.open_slots]
    return space.to_unit(ledger.rows([o.point for o in awaited if o.stage in (INITIAL, SEARCH)]))


def domain_of(ledger: Ledger, space: Space, at: np.ndarray) -> Domain:
    """The cube, with the steps that whole numbers take from the point `at`."""
    device = space.like.device

    steps = space.tensor(np.where(space.unit_one_hot, 1, space.steps_at(at)))
    choices = [torch.as_tensor(columns, device=device) for columns in space.one_hot_groups]
    return Domain(
        steps, choices, space.snap, partial(_is_new, ledger, space), space.feasible_set is not None
    )


def confined(domain: Domain, ledger: Ledger, space: Space) -> Domain:
    """The domain for new points of a `space` that may be pinned."""
    return replace(domain, snap=space.snap, is_new=partial(_is_new, ledger, space))


def _is_new(ledger: Ledger, space: Space, unit: Tensor) -> Tensor:
    new = [x not in ledger for x in space.from_unit(unit)]
    return torch.tensor(new, dtype=torch.bool, device=space.like.device)
