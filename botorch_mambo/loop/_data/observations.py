"""From the ledger's calls to the dataset that the search works on."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from botorch_mambo._readers.objectives import SIGNS
from botorch_mambo._readers.outcomes import Goal
from botorch_mambo.acquisition._dataset import Dataset, Output, rows_of_calls, unit_of
from botorch_mambo.acquisition._outliers import (
    Glitch,
    ceiling_of,
    cleaned,
    in_units,
)
from botorch_mambo.acquisition._pareto.objectives import Objectives
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ADDED, INITIAL, Ledger

_EXTREME = 1e50
_SCALING_CALLS = 8  # Later values leave a unit as it is.


class Observations(NamedTuple):
    """
    Attributes:
        points: The ledger's number for each row of the dataset.
        values: Each call's objective in the dataset's unit, with any glitch mended.
        spread_out: Which calls were at points that the search did not choose.
        limit_units: The unit in which the dataset has each limited metric and its limits.
        objectives: All of them, if there are several. The other fields then concern the first.
    """

    dataset: Dataset
    points: np.ndarray
    values: np.ndarray
    glitch: Glitch | None
    spread_out: np.ndarray
    limit_units: np.ndarray
    objectives: Objectives | None = None

    @property
    def searched(self) -> Dataset | Objectives:
        return self.dataset if self.objectives is None else self.objectives


def observe(ledger: Ledger, config: Config, calls: int) -> Observations:
    """Of the first `calls` calls."""
    table, space, goal = ledger.table, config.space, config.goal
    first, rows = rows_of_calls(table.point[:calls])
    points, failed = table.point[first], np.isnan(table.value[:calls])
    X, spread_out = ledger.rows(points), ledger.in_stages(ADDED, INITIAL)[:calls]
    # The cube cannot show that an added row had another value of an input that is now fixed.
    doubtful = ~space.fits_cube(X)

    def objective(values: np.ndarray, sems: np.ndarray) -> tuple[Output, np.ndarray, dict, Any]:
        if config.preset.is_adaptive:
            values, unit, glitch = cleaned(rows, values)
            ceiling = ceiling_of(values, spread_out)
            output = Output.of(rows, values, in_units(sems, unit))
        else:
            values, glitch = in_units(values, unit := unit_of(values)), None
            ceiling = ceiling_of(values, spread_out)
            output = Output.of(rows, np.minimum(values, ceiling))
        return output.doubting(doubtful), values, {"unit": unit, "ceiling": ceiling}, glitch

    output, values, scale, glitch = objective(table.value[:calls], table.sem[:calls])
    metrics = [each[:calls] for each in ledger.metrics(goal.limited)]
    limit_units = np.array([extreme_unit(column) for column in metrics[0].T])
    limited = (in_units(each, limit_units).T for each in metrics)
    others = [Output.of(rows, *pair) for pair in zip(*limited, strict=True)]
    limits = np.stack([goal.low, goal.high])
    limits = np.where(np.isinf(limits) | (limit_units == 1), limits, in_units(limits, limit_units))
    eligible = space.contains(X) & (output.counts > 0)
    if config.preset.is_adaptive:
        others = [each.capped(ends) for each, ends in zip(others, limits.T, strict=True)]
        for each in others:  # A point must show that it meets a limit, if any point can.
            measured = eligible & (each.counts > 0)
            eligible = measured if measured.any() else eligible
    dataset = Dataset(
        space.to_unit(X).double(),
        eligible,
        np.bincount(rows, failed),
        [output, *(each.doubting(doubtful) for each in others)],
        limits,
        rows,
        np.where(failed, -1, table.stream[:calls]),
        deterministic=config.deterministic,
        settings=config.settings.for_front() if goal.objectives else config.settings,
        **scale,
    )
    seen = Observations(dataset, points, values, glitch, spread_out, limit_units)
    if not goal.objectives:
        return seen
    all_values, sems = (each[:calls] for each in objective_columns(ledger, goal))
    datasets, columns = [dataset], [values]
    for pair in zip(all_values.T[1:], sems.T[1:], strict=True):
        output, values, scale, _ = objective(*pair)
        datasets.append(replace(dataset, outputs=[output], limits=np.empty((2, 0)), **scale))
        columns.append(values)
    units = np.array([each.unit for each in datasets])
    reference = signs_of(goal) * np.array(list(goal.reference.values()), dtype=float) / units
    parts = (
        np.stack(columns, 1),
        in_units(sems, units),
        np.nan_to_num(reference, nan=np.inf, posinf=np.inf),
    )
    return seen._replace(objectives=Objectives(datasets, *parts, doubtful))


def extreme_unit(values: np.ndarray) -> float:
    """A power of two that keeps the squares of tiny or huge values finite. For others it is 1."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(sizes) or (sizes.max() > 1 / _EXTREME and sizes.min() < _EXTREME):
        return 1.0
    return float(2.0 ** np.floor(np.log2(np.quantile(sizes[:_SCALING_CALLS], 0.5, method="lower"))))


def signs_of(goal: Goal) -> np.ndarray:
    return np.array([SIGNS[direction] for direction in goal.objectives.values()])


def objective_columns(ledger: Ledger, goal: Goal) -> tuple[np.ndarray, np.ndarray]:
    """The values of several objectives, with lower ones better, and their sems: `calls x m`."""
    table, (values, sems) = ledger.table, ledger.metrics(goal.further_objectives)
    values = np.column_stack([table.value, values * signs_of(goal)[1:]])
    values[np.isnan(table.value)] = np.nan
    return values, np.column_stack([table.sem, sems])
