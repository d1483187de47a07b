"""The points of a front, and their means without the luck that selected them."""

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

_LEAST_POOLED = 8  # points, to tell how far off the search's estimates were


def find_front(ledger: Ledger, view: View) -> list[Answer]:
    """The points measured afresh, whose values their choice cannot flatter, or else the best."""
    table, closing = ledger.table, confirmations(ledger)
    fresh = np.isin(table.order, closing) & ~np.isnan(table.value)
    points = view.seen.points[view.estimates.first.rows]
    places = np.flatnonzero(np.isin(points, table.point[fresh]))
    # A run that was stopped early in its closing calls has too few of them to make a front.
    if not (is_fresh := 2 * len(places) > len({ledger.orders[i].point for i in closing})):
        places, fresh = view.estimates.spread(), np.ones_like(fresh)
    return [
        Answer(int(points[i]), int(i), fresh & (table.point == points[i]), is_fresh) for i in places
    ]


def objectives_at(
    answers: list[Answer], ledger: Ledger, config: Config, view: View
) -> tuple[np.ndarray, np.ndarray]:
    """The means, of which lower ones are better, and their sems: `answers x m`."""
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
    if view.fit is not None and not answers[0].is_fresh:
        errors = np.fmax(estimates.sems[places], sems / BORROWED_FREEDOM**0.5)
        modelled = estimates.unbiased[places], SELECTION * errors
    elif view.fit is not None and len(answers) >= _LEAST_POOLED:
        first_fresh = min(int(answer.calls.argmax()) for answer in answers)
        earlier = Estimates.of(observe(ledger, config, first_fresh).objectives, view.search.regions)
        found = estimates.first.rows[places, None] == earlier.first.rows
        if found.any(1).all() and np.array_equal(earlier.objectives.units, objectives.units):
            chosen = found.argmax(1)
            modelled = shrunk(means, sems, earlier.unbiased[chosen], earlier.sems[chosen])
    means, sems = np.where(is_exact, means, modelled[0]), np.where(is_exact, 0, modelled[1])
    return means * objectives.units, sems * objectives.units


def shrunk(
    fresh: np.ndarray, sems: np.ndarray, expected: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Empirical Bayes, for each column: fresh means, drawn toward what the search expected.

    The fresh means show by how much its estimates were too good, and how far off they were besides.
    """
    noise, misses = np.square(sems), fresh - expected
    bias = misses.mean(0)
    excess = misses.var(0, ddof=1) - noise.mean(0)
    # An excess that the noise could hide must be allowed for.
    excess = excess.clip(0) + noise.mean(0) * (2 / len(fresh)) ** 0.5
    doubt = np.maximum(np.square(errors), excess)
    trust = noise / np.maximum(noise + doubt, 1e-300)
    variance = (1 - trust) * noise + trust**2 * misses.var(0, ddof=1) / len(fresh)
    is_known = np.isfinite(variance)
    return np.where(is_known, fresh - trust * (misses - bias), fresh), np.where(
        is_known, np.sqrt(variance), sems
    )


def _noise_around(dataset: Dataset, rows: np.ndarray) -> Noise:
    """From the repeats at the first few of `rows`, since noise changes along a front."""
    output = dataset.objective
    freedom, squares = output.freedom[rows].cumsum(), output.squares[rows].cumsum()
    if freedom[-1] < BORROWED_FREEDOM:
        return output.pooled
    last = min(int(np.searchsorted(freedom, 2 * BORROWED_FREEDOM)), len(rows) - 1)
    return Noise(float(squares[last] / freedom[last]), float(freedom[last]))
