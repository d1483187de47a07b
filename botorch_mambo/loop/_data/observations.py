"""From the ledger's calls to the dataset that the search works on."""

from typing import NamedTuple

import numpy as np

from botorch_mambo.acquisition._dataset import Dataset, Output, rows_of_calls, unit_of
from botorch_mambo.acquisition._outliers import (
    LARGEST,
    Glitch,
    ceiling_of,
    cleaned,
    in_units,
)
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ADDED, INITIAL, Ledger


class Observations(NamedTuple):
    """
    Attributes:
        points: The ledger's number for each row of the dataset.
        values: Each call's objective in the dataset's unit, with any glitch mended.
        spread_out: Which calls were at points that the search did not choose.
    """

    dataset: Dataset
    points: np.ndarray
    values: np.ndarray
    glitch: Glitch | None
    spread_out: np.ndarray


def observe(ledger: Ledger, config: Config, calls: int) -> Observations:
    """Of the first `calls` calls."""
    table, space, goal = ledger.table, config.space, config.goal
    first, rows = rows_of_calls(table.point[:calls])
    points, values = table.point[first], table.value[:calls]
    X, spread_out = ledger.rows(points), ledger.in_stages(ADDED, INITIAL)[:calls]
    if config.preset.robust_targets:
        values, unit, glitch = cleaned(rows, values)
        ceiling = ceiling_of(values, spread_out)
        outputs = [Output.of(rows, values, in_units(table.sem[:calls], unit))]
    else:
        values, glitch = in_units(values, unit := unit_of(values)), None
        ceiling = ceiling_of(values, spread_out)
        outputs = [Output.of(rows, np.minimum(values, ceiling))]
    metrics, sems = (
        each[:calls].clip(-LARGEST, LARGEST).T for each in ledger.metrics(goal.limited)
    )
    outputs += [Output.of(rows, *pair) for pair in zip(metrics, sems, strict=True)]
    dataset = Dataset(
        space.to_unit(X).double(),
        space.contains(X) & (outputs[0].counts > 0),
        np.bincount(rows, np.isnan(values)),
        # The cube cannot show that an added row had another value of an input that is now fixed.
        [output.doubting(~space.fits_cube(X)) for output in outputs],
        np.stack([goal.low, goal.high]),
        rows,
        np.where(np.isnan(values), -1, table.stream[:calls]),
        unit,
        ceiling,
        config.deterministic,
    )
    return Observations(dataset, points, values, glitch, spread_out)
