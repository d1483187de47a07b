"""The points of a front, and their means without the luck that selected them."""

from typing import NamedTuple

import numpy as np

from botorch_mambo.acquisition._dataset import BORROWED_FREEDOM, Dataset, Noise
from botorch_mambo.acquisition._outliers import in_units
from botorch_mambo.acquisition._pareto.estimates import Estimates
from botorch_mambo.acquisition._ranking import SELECTION
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import Ledger
from botorch_mambo.loop._data.observations import objective_columns, observe
from botorch_mambo.loop._planning.closing import confirmations
from botorch_mambo.loop._planning.searcher import View
from botorch_mambo.loop._results.measurement import Answer, sample_estimate

_LEAST_POOLED = 8  # It takes this many points to tell how far off the search's estimates were.
_SHORT_END = 0.1  # Measured points may miss an end of the front by this share of its extent.


class Chosen(NamedTuple):
    """The points of a front. If they were measured afresh, `earlier` holds what chose them."""

    answers: list[Answer]
    earlier: Estimates | None


def find_front(ledger: Ledger, config: Config, view: View) -> Chosen:
    """The points that the closing calls measured, or else those with the best estimates.

    Calls made after a point was chosen owe nothing to the luck that got it chosen.
    """
    table, closing, estimates = ledger.table, confirmations(ledger), view.estimates
    fresh = np.isin(table.order, closing) & ~np.isnan(table.value)
    points = view.seen.points[estimates.first.rows]
    places, earlier = np.flatnonzero(np.isin(points, table.point[fresh])), None
    # A run that was stopped early in its closing calls has too few of them to make a front.
    if 2 * len(places) > len({ledger.orders[i].point for i in closing}):
        before = observe(ledger, config, int(fresh.argmax()))
        earlier = Estimates.of(before.objectives, view.search.regions)
    if earlier is None or _suits_another_reference(earlier, estimates.first.rows[places]):
        places, fresh, earlier = estimates.spread(), np.ones_like(fresh), None
    answers = [
        Answer(int(points[i]), int(i), fresh & (table.point == points[i]), earlier is not None)
        for i in places
    ]
    return Chosen(answers, earlier)


def _suits_another_reference(earlier: Estimates, rows: np.ndarray) -> bool:
    """Whether the measured `rows` were chosen for another part of the front than is wanted now.

    This happens when a finished run is opened with a new reference. Then many of the rows do not
    beat it, or they stop short of an end of the front that does.
    """
    measured, wanted = np.flatnonzero(np.isin(earlier.first.rows, rows)), earlier.wanted
    if not len(measured):
        return False
    if earlier.beat_reference(wanted).all():
        beats = earlier.beat_reference(measured)
        if beats.mean() < 2 / 3:
            return True
        measured = measured[beats]
    means, errors = earlier.means[wanted], earlier.errors[wanted]
    reached = (earlier.means[measured] - 2 * earlier.errors[measured]).min(0)
    shortfall = reached - (means + 2 * errors).min(0)
    has_ends = len(rows) > len(reached)  # So few points are chosen for their volume alone.
    return has_ends and bool((shortfall > _SHORT_END * np.ptp(means, 0)).any())


def objectives_at(
    chosen: Chosen, ledger: Ledger, config: Config, view: View
) -> tuple[np.ndarray, np.ndarray]:
    """The means, of which lower ones are better, and their sems: `answers x m`."""
    answers, earlier = chosen
    estimates, places = view.estimates, np.array([answer.place for answer in answers])
    objectives, (values, given) = estimates.objectives, objective_columns(ledger, config.goal)
    values, given = (in_units(table, objectives.units) for table in (values, given))
    means, sems = np.empty((2, len(answers), len(objectives)))
    for k, answer in enumerate(answers):
        distances = np.square(estimates.bounds[places] - estimates.bounds[answer.place]).sum(1)
        around = estimates.first.rows[places[distances.argsort(kind="stable")]]
        for i, dataset in enumerate(objectives.datasets):
            own = values[answer.calls, i], given[answer.calls, i]
            means[k, i], sems[k, i] = sample_estimate(*own, _noise_around(dataset, around))
    is_exact = np.array([dataset.noise_free[0] for dataset in objectives.datasets])
    modelled = means, sems
    if view.fit is not None and earlier is None:
        errors = np.fmax(estimates.sems[places], sems / BORROWED_FREEDOM**0.5)
        modelled = estimates.unbiased[places], SELECTION * errors
    elif view.fit is not None and earlier is not None and len(answers) >= _LEAST_POOLED:
        found = estimates.first.rows[places, None] == earlier.first.rows
        if found.any(1).all() and np.array_equal(earlier.objectives.units, objectives.units):
            same = found.argmax(1)
            modelled = shrunk(means, sems, earlier.unbiased[same], earlier.sems[same])
    means, sems = np.where(is_exact, means, modelled[0]), np.where(is_exact, 0, modelled[1])
    return means * objectives.units, sems * objectives.units


def shrunk(
    fresh: np.ndarray, sems: np.ndarray, expected: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Empirical Bayes, for each column: fresh means, drawn toward what the search expected.

    The differences `fresh - expected` give the bias of the search's estimates, and their variance
    beyond the noise gives those estimates' error.
    """
    noise, misses = np.square(sems), fresh - expected
    bias = misses.mean(0)
    excess = misses.var(0, ddof=1) - noise.mean(0)
    # Add the standard error of that variance, since the noise could hide an excess of that size.
    excess = excess.clip(0) + noise.mean(0) * (2 / len(fresh)) ** 0.5
    doubt = np.maximum(np.square(errors), excess)
    trust = noise / np.maximum(noise + doubt, 1e-300)
    variance = (1 - trust) * noise + trust**2 * misses.var(0, ddof=1) / len(fresh)
    is_known = np.isfinite(variance)
    return np.where(is_known, fresh - trust * (misses - bias), fresh), np.where(
        is_known, np.sqrt(variance), sems
    )


def _noise_around(dataset: Dataset, rows: np.ndarray) -> Noise:
    """The noise of the repeats at the first few of `rows`, since it changes along a front."""
    output = dataset.objective
    freedom, squares = output.freedom[rows].cumsum(), output.squares[rows].cumsum()
    if freedom[-1] < BORROWED_FREEDOM:
        return output.pooled
    last = min(int(np.searchsorted(freedom, 2 * BORROWED_FREEDOM)), len(rows) - 1)
    return Noise(float(squares[last] / freedom[last]), float(freedom[last]))
