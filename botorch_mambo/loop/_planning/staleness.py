"""Finding the calls that no longer hold, after a warm start from an older system or a shift.

A model cannot tell a change from a rough objective, so it only raises the suspicion. Old points are
then called again. The old calls are stale if the repeats agree with each other but not with them.
"""

import warnings
from bisect import bisect_left
from itertools import islice
from typing import NamedTuple

import numpy as np
from botorch.exceptions.warnings import BotorchWarning
from scipy.special import stdtrit

from botorch_mambo._space.space import Space
from botorch_mambo.acquisition._dataset import Output, unit_of
from botorch_mambo.acquisition._outliers import in_units
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ADDED, ALLOCATION, SEARCH, Ledger, Step
from botorch_mambo.loop._planning.change_point import contradicting_repeat, suspected_change
from botorch_mambo.loop._planning.searcher import View

CHECK = "check"  # the strategy of the calls that test a suspicion
# The rounds of a test: how many old points, and the repeats at each. Most end in the first two.
_ROUNDS = (1, 1), (1, 2), (3, 2), (3, 4)
_WITNESSES = _ROUNDS[-1][0]
_LEAST_CALLS = 6  # A test is worth starting only if the search has this many calls left.
_CALLS_PER_TEST = 100  # Beyond the first two, tests are rationed to one in this many calls.
_UNCHECKED_LEAD = 6  # An added point that still leads after this many calls is tested,
_SHORT_RUN_SHARE = 0.25  # or in a short run after this share of the calls that are left.
_DOUBTFUL_GAP = 2.5  # A smaller gap, in standard deviations of one call, ends a test. It is tuned.
_LEVEL = 0.004  # of the two-sided t test at each point
_PRECISION = 1e-6  # Values may have passed through float32 or through text.
_NUDGE = 1e-9  # of an input's range


class Suspicion(NamedTuple):
    """
    Attributes:
        suspects: Places in the ledger's record.
        witnesses: The points to call again. The first call at each is among the suspects.
        since: The first request that can belong to the test.
    """

    suspects: np.ndarray
    witnesses: np.ndarray
    since: int


class Staleness:
    """It sets the ledger's stale calls aside, and holds the test that is under way."""

    def __init__(self, ledger: Ledger, config: Config) -> None:
        self._ledger, self._config = ledger, config
        self.suspicion: Suspicion | None = None
        self._cleared = 0  # The calls before this place have been found to hold.
        self._tests = 0

    def state(self) -> dict[str, np.ndarray]:
        if not self._tests:
            return {}
        entries = {"stale": sorted(self._ledger.stale), "counts": [self._cleared, self._tests]}
        entries |= {} if self.suspicion is None else self.suspicion._asdict()
        return {key: np.array(each, dtype=np.int64) for key, each in entries.items()}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        if not arrays:
            return
        self._cleared, self._tests = arrays["counts"].tolist()
        if len(arrays["stale"]):
            self._ledger.set_aside(arrays["stale"].tolist())
        if "since" in arrays:
            self.suspicion = Suspicion(
                arrays["suspects"], arrays["witnesses"], int(arrays["since"])
            )

    def settle(self) -> bool:
        """End the test if its calls decide it. Returns whether calls were set aside."""
        if self.suspicion is None or (done := self._finished_round()) is None:
            return False
        ledger, (witnesses, repeats) = self._ledger, _ROUNDS[done]
        verdicts = [self._verdict(name, witnesses, repeats) for name in self._config.goal.needed]
        if None in verdicts and not any(verdicts) and done < len(_ROUNDS) - 1:
            return False
        suspects, self.suspicion = self.suspicion.suspects, None
        self._cleared = len(ledger.recorded)
        if not any(verdicts):
            return False
        count = len(set(suspects.tolist()) - ledger.stale)
        ledger.set_aside(suspects.tolist())
        self._tests = 1  # A test that found a change does not count against the ration.
        name = self._config.goal.needed[verdicts.index(True)]
        output = repr(name) if name else "the objective"
        warnings.warn(
            f"Fresh calls contradict older ones beyond the noise, so {output} seems to have "
            f"changed. The {count} stale calls stay in the history, but the search and the answer "
            "now go by the fresh ones.",
            BotorchWarning,
            stacklevel=2,
        )
        return True

    def steps(self, view: View, space: Space, spare: float) -> list[Step]:
        """The next calls of a test, which begins here if there is cause. `spare` calls are free."""
        if self.suspicion is None and spare >= _LEAST_CALLS and self._may_test():
            self.suspicion = self._suspect(view, space, spare)
            self._tests += self.suspicion is not None
        if self.suspicion is None:
            return []
        ledger, witnesses, asked = self._ledger, self.suspicion.witnesses, self._asked()
        if any(order in ledger.open_slots for orders in asked for order in orders):
            return []
        done = self._finished_round()
        count, repeats = _ROUNDS[0 if done is None else done + 1]
        steps = [
            step
            for point, made in zip(witnesses[:count], self._counts(), strict=False)
            for step in self._repeats(ledger.points[point], range(made, repeats))
        ]
        if not 0 < sum(step.replications for step in steps) <= spare:
            self.suspicion = None
            return []
        return steps if all(space.agrees_with_pins(step.x) for step in steps) else []

    def _may_test(self) -> bool:
        config = self._config
        if not config.checks_staleness:
            return False
        if config.deterministic and config.space.box.discrete[config.space.box.free].all():
            return False  # No point may be called twice, and none has a close neighbour.
        may_repeat = config.deterministic or config.allocation is not None
        return may_repeat and self._tests < 2 + self._ledger.committed // _CALLS_PER_TEST

    def _suspect(self, view: View, space: Space, spare: float) -> Suspicion | None:
        ledger, dataset = self._ledger, view.seen.dataset
        if view.fit is None or not len(view.ranking):
            return None
        if (cause := self._cause(view, view.fit, spare)) is None:
            return None
        row, is_old = cause
        valid = np.flatnonzero(~np.isnan(ledger.table.value))
        valued, first = np.unique(dataset.call_rows[valid], return_index=True)
        rows = valued[is_old[valid[first]] & dataset.eligible[valued]]
        rows = rows[np.lexsort([view.fit.distances[rows], rows != row])]
        points = view.seen.points[rows]
        points = points[space.agrees_with_pins(ledger.rows(points))]
        repeatable = (p for p in points if self._repeats(ledger.points[p], range(_ROUNDS[-1][1])))
        if len(witnesses := list(islice(repeatable, _WITNESSES))) < _WITNESSES:
            return None
        suspects = np.array(ledger.positions)[is_old].tolist()
        # Partial rows are not in use, but they are as old as the rows around them.
        suspects += [i for i in range(suspects[-1]) if ledger.recorded[i].is_partial]
        return Suspicion(np.array(suspects), np.array(witnesses), len(ledger.orders))

    def _cause(self, view: View, fit: LocalFit, spare: float) -> tuple[int, np.ndarray] | None:
        """The row to repeat first, or -1 for the nearest, and a mask of the suspected calls."""
        ledger, leader = self._ledger, int(view.ranking.rows[0])
        is_added, first = ledger.in_stages(ADDED), bisect_left(ledger.positions, self._cleared)
        if (is_old := suspected_change(fit, is_added, first)) is not None:
            return -1, is_old
        has_led_long = (~is_added).sum() >= min(_UNCHECKED_LEAD, _SHORT_RUN_SHARE * spare)
        if has_led_long and (is_added & (fit.dataset.call_rows == leader))[first:].any():
            return leader, is_added
        return contradicting_repeat(fit, is_added, first)

    def _repeats(self, x: np.ndarray, numbers: range) -> list[Step]:
        """A deterministic run calls no point twice, so it calls points that all but equal `x`.

        They lie on alternate sides, and so disagree if `x` is at a jump of the objective.
        """
        if not self._config.deterministic:
            return [Step(x, len(numbers), ALLOCATION, strategy=CHECK)] if numbers else []
        space, box = self._config.space, self._config.space.box
        rounding = 4 * np.finfo(box.precision).eps * np.abs(x)
        nudge = np.maximum(_NUDGE * box.scale_at(x[None])[0], rounding) * (box.free & ~box.discrete)
        nudge[(x - 2 * nudge < box.low) | (x + 2 * nudge > box.high)] = 0
        X = box.rounded(x + np.outer([(-1) ** k * (1 + k // 2) for k in numbers], nudge))
        if not space.contains(X).all() or any(each in self._ledger for each in X):
            return []
        return [Step(each, 1, SEARCH, strategy=CHECK) for each in X]

    def _asked(self) -> list[list[int]]:
        """The requests of the test at each witness."""
        assert self.suspicion is not None
        ledger, (_, witnesses, since) = self._ledger, self.suspicion
        X = ledger.rows(witnesses)
        asked: list[list[int]] = [[] for _ in witnesses]
        for number, order in enumerate(ledger.orders[since:], since):
            if order.strategy == CHECK:
                asked[np.abs(X - ledger.points[order.point]).max(1).argmin()].append(number)
        return asked

    def _counts(self) -> list[int]:
        return [sum(self._ledger.orders[i].replications for i in each) for each in self._asked()]

    def _finished_round(self) -> int | None:
        """The last round whose calls have all been made; `None` while any call is awaited."""
        if any(order in self._ledger.open_slots for orders in self._asked() for order in orders):
            return None
        counts = self._counts()
        done = [i for i, (count, repeats) in enumerate(_ROUNDS) if min(counts[:count]) >= repeats]
        return max(done, default=None)

    def _verdict(self, name: str, witnesses: int, repeats: int) -> bool | None:
        """Whether one output has changed; `None` if it takes more calls to tell."""
        assert self.suspicion is not None
        ledger, table = self._ledger, self._ledger.table
        values, sems = (column[:, 0] for column in ledger.metrics([name]))
        is_old = np.isin(ledger.positions, self.suspicion.suspects) & ~np.isnan(values)
        old, fresh = [], []
        for point, orders in zip(self.suspicion.witnesses[:witnesses], self._asked(), strict=False):
            old.append(np.flatnonzero(is_old & (table.point == point))[:1])
            fresh.append(np.flatnonzero(np.isin(table.order, orders) & ~np.isnan(values)))
        if min(map(len, old)) < 1 or min(map(len, fresh)) < repeats:
            return False
        calls = np.concatenate(old + fresh)
        unit = unit_of(values[calls])
        values, sems = in_units(values, unit), in_units(sems, unit)
        # Counts and rounded values can agree by chance, which must not pass for a lack of noise.
        levels = np.unique(values[is_old])
        levels = levels if len(levels) > 1 else np.unique(values[calls])
        # Added replications may show that the old calls were noisier than the fresh ones are.
        is_added = is_old & ledger.in_stages(ADDED) & np.isin(table.point, self.suspicion.witnesses)
        least = max(
            np.diff(levels).min() / 2 if len(levels) > 1 else 0.0,
            _PRECISION * np.abs(values[calls]).min(),
            np.nan_to_num(sems[calls]).max(),
            _deviation_within(table.point[is_added], values[is_added]),
        )
        before = values[np.concatenate(old)]
        return has_changed(before, np.stack([values[each[:repeats]] for each in fresh]), least)


def _deviation_within(points: np.ndarray, values: np.ndarray) -> float:
    rows = np.unique(points, return_inverse=True)[1]
    return Output.of(rows, values).pooled.variance ** 0.5


def has_changed(old: np.ndarray, fresh: np.ndarray, least_deviation: float) -> bool | None:
    """From one old value at each of `n` points and `n x r` fresh ones; `None` if in doubt.

    It goes by the median gap, because one old value may be an outlier, and one point may have kept
    its mean through the change.
    """
    (n, r), gap = fresh.shape, np.median(np.abs(fresh.mean(1) - old))
    deviation = max(float(fresh.var(1, ddof=1).mean()) ** 0.5 if r > 1 else 0.0, least_deviation)
    if gap <= _DOUBTFUL_GAP * deviation:
        return False
    if n < _WITNESSES:
        return None
    significant = stdtrit(n * (r - 1), 1 - _LEVEL / 2) * (1 + 1 / r) ** 0.5
    return True if gap > significant * deviation else None
