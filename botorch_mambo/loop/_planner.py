"""What to ask for next: the stages of Algorithm 4.

A plan depends only on the seed, the ledger and the kept fit, so a resumed run repeats it.
"""

import warnings
from collections import Counter
from contextlib import nullcontext
from functools import cached_property

import numpy as np
import torch
from botorch.exceptions.warnings import OptimizationWarning
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo.acquisition._acquisitions import ACQUISITIONS, posterior_mean
from botorch_mambo.acquisition._aims import Outlook
from botorch_mambo.acquisition._search import Search
from botorch_mambo.loop import _replication
from botorch_mambo.loop._ledger import (
    ADDED,
    ALLOCATION,
    CONFIRMATION,
    INITIAL,
    SEARCH,
    Ledger,
    Step,
)
from botorch_mambo.loop._options import Options
from botorch_mambo.loop._outcomes import Goal
from botorch_mambo.loop._ranking import Ranking, rank
from botorch_mambo.loop._space import Space
from botorch_mambo.loop._surrogate import NUMERICAL_FAILURES, Fit, Surrogate, nugget_of
from botorch_mambo.models import AggregatedEmbeddedGP

_NOISE_PROBES = 3
_CONSENSUS_EVERY = 15
_DIAGONAL_FROM = 12
_GREEDY_SHARE = 0.04


class Planner:
    def __init__(
        self,
        ledger: Ledger,
        space: Space,
        options: Options,
        seed: int,
        design_size: int,
        starts: np.ndarray,
        goal: Goal,
        common_seeds: bool,
    ) -> None:
        self.goal, self.common_seeds = goal, common_seeds
        self.ledger, self.space, self.options, self.seed = ledger, space, options, seed
        self.surrogate = Surrogate(ledger, space, options, seed)
        self.design_size, self._starts = design_size, starts
        self._free_dim = space.unit_dim

    @cached_property
    def _design(self) -> np.ndarray:
        levels = [0.5] * self.options.adaptive
        if levels and min(self._free_dim, self.design_size) >= _DIAGONAL_FROM:
            # Inputs of one kind often share an effect, but their mean is 0.5 at all other points.
            levels += [0.25, 0.75]
        diagonal = np.outer(levels, np.ones(self._free_dim))
        size = max(0, self.design_size - len(self._starts) - len(diagonal))
        spread = self.space.design(size, _random.derive_seed(self.seed, 1))
        central = self.space.from_unit(self.space.tensor(diagonal))
        return np.concatenate([self._starts, spread, central])[: self.design_size]

    @property
    def remaining(self) -> float:
        budget = self.options.budget
        return np.inf if budget is None else max(0, budget - self.ledger.committed)

    def assess(self) -> tuple[Fit, AggregatedEmbeddedGP, Ranking]:
        fit = self.surrogate.current()
        model = self.surrogate.updated(fit)
        judge = model if self.options.adaptive else None
        return fit, model, rank(self.ledger, self.space, fit.warp, judge)

    def batch_size(self, slow: bool) -> int:
        """Once one point is a small part of the data, a search may as well give several."""
        if slow or not self.options.adaptive:
            return 1
        return min(1 + len(self.ledger.points) // 50, 100)

    def state(self) -> dict[str, np.ndarray] | None:
        return None if self.surrogate.fit is None else self.surrogate.fit.to_arrays()

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.surrogate.restore(arrays)

    @outside_inference_mode()
    def plan(self, q: int) -> tuple[list[Step], tuple[float, float]]:
        """The next steps, and the best point's mean and sem so far."""
        steps, ranking = self._steps(q)
        if self.common_seeds:
            steps = self._with_streams(steps)
        return steps, ranking.best if ranking else (np.nan, np.nan)

    def _with_streams(self, steps: list[Step]) -> list[Step]:
        """The nth call at every point gets the nth common seed; confirmation gets fresh ones."""
        planned: Counter[bytes] = Counter()
        paired = []
        for step in steps:
            stream = self.ledger.ordered_at(step.x) + planned[step.x.tobytes()]
            planned[step.x.tobytes()] += step.replications
            paired.append(step if step.stage == CONFIRMATION else step._replace(stream=stream))
        return paired

    def _steps(self, q: int) -> tuple[list[Step], Ranking | None]:
        generator = _random.make_generator(self.seed, 2, len(self.ledger.orders))
        steps = self._initial_steps(q)
        left = self.remaining - sum(step.replications for step in steps)
        if len(steps) == q or not left:
            return steps, None
        if not self._can_model():
            points = self.space.from_unit(self._uniform(q - len(steps), generator))
            more = [Step(x, self.options.replications, INITIAL) for x in points]
            return steps + _within(more, left), None
        fit, model, ranking = self.assess()
        self.surrogate.keep(fit)
        return steps + self._guided_steps(model, ranking, q - len(steps), left, generator), ranking

    def _can_model(self) -> bool:
        answered = {self.ledger.orders[call.order].point for call in self.ledger.calls[:1000]}
        enough = (
            len(answered) >= self.design_size // 2 or len(self.ledger.calls) >= self.design_size
        )
        return enough and self.ledger.has_values

    def _uniform(self, q: int, generator: Generator) -> Tensor:
        return _random.uniform(generator, self.space.like, q, self._free_dim)

    def _initial_steps(self, q: int) -> list[Step]:
        """The next design points. Added data stands in for all but the user's own starts."""
        orders, options = self.ledger.orders, self.options
        issued = sum(order.stage == INITIAL for order in orders)
        added = len({order.point for order in orders if order.stage == ADDED})
        end = min(issued + q, max(len(self._starts), self.design_size - added))
        # A few repeats tell noise from signal from the first fit on.
        probes = min(_NOISE_PROBES, self.design_size // 3) if options.adaptive else 0
        steps = [
            Step(self._design[i], max(options.replications, 2 * (i < probes)), INITIAL)
            for i in range(issued, end)
        ]
        return _within(steps, self.remaining)

    def _guided_steps(
        self,
        model: AggregatedEmbeddedGP,
        ranking: Ranking,
        q: int,
        left: float,
        generator: Generator,
    ) -> list[Step]:
        ledger, options = self.ledger, self.options
        if not len(ranking.points):  # Nothing inside the bounds has a value yet.
            points = self._search(model, ranking, int(min(q, left)), left, generator)
            return _within([Step(x, options.replications, SEARCH) for x in points], left)
        choosing, confirming = _replication.closing_calls(options, ranking)
        if left <= confirming:
            return [Step(ledger.points[ranking.points[0]], int(left), CONFIRMATION)]
        open_calls = left - choosing - confirming
        q = int(max(0, min(q, open_calls // options.replications if open_calls < np.inf else q)))
        while True:  # A new point is taken only if every point can then meet the floor.
            lacking, each = _replication.floor_shortfall(ledger, options, q)
            if not q or lacking.sum() + q * each <= open_calls:
                break
            q -= 1
        lacking = np.diff(np.minimum(lacking.cumsum(), left - confirming), prepend=0).astype(int)
        spare = (open_calls - q * each if q else left - confirming) - lacking.sum()
        wanted = _replication.routine_calls(ledger, options, ranking, q) if q else choosing // 3 + 1
        extra = Counter({int(point): int(lacking[point]) for point in np.flatnonzero(lacking)})
        extra.update(_replication.share_out(ledger, options, ranking, int(min(spare, wanted))))
        found = self._search(model, ranking, q, open_calls, generator) if q else ()
        steps = [Step(x, each, SEARCH) for x in found]
        return steps + [Step(ledger.points[i], count, ALLOCATION) for i, count in extra.items()]

    def _search(
        self,
        model: AggregatedEmbeddedGP,
        ranking: Ranking,
        q: int,
        open_calls: float,
        generator: Generator,
    ) -> np.ndarray:
        ledger, space, options = self.ledger, self.space, self.options
        acquisition = options.acquisition
        # What is explored in the last calls comes too late to be used.
        closing = options.budget is not None and open_calls <= _GREEDY_SHARE * options.budget
        if options.adaptive and closing and acquisition is ACQUISITIONS["log_ei"]:
            acquisition = posterior_mean
        ranked = self._uniform(1, generator)
        if len(ranking.points):
            ranked = space.to_unit(ledger.rows(ranking.points))
        paper_target = space.tensor(-np.nanmin(ranking.summary.means))
        maturity = len(ledger.points) / self._free_dim
        search = Search(
            acquisition,
            ranked,
            None if options.adaptive else paper_target,
            noise=nugget_of(model) + ranking.summary.pooled / options.replications,
            probing=0 if closing else 0.5 / (1 + (maturity / 1.5) ** 3),
            outlook=Outlook(self.surrogate.ruggedness, ranking.is_improving),
            suggested=self._consensus_due(ranking, q, closing),
            snap=space.snap,
            is_new=lambda unit: torch.tensor(
                [x not in ledger for x in space.from_unit(unit)],
                dtype=torch.bool,
                device=unit.device,
            ),
            generator=generator,
        )
        awaited = [ledger.orders[i] for i in ledger.open_slots]
        pending = ledger.rows(
            [order.point for order in awaited if order.stage in (INITIAL, SEARCH)]
        )
        # Thompson sampling, and perhaps a user's function, draw from the global stream.
        may_draw = options.acquisition not in (
            ACQUISITIONS[name] for name in ("log_ei", "ei", "ucb")
        )
        try:
            with (
                _random.seeded_globally(generator, space.like.device) if may_draw else nullcontext()
            ):
                unit = search.propose(model, q, space.to_unit(pending))
        except NUMERICAL_FAILURES as error:
            warnings.warn(
                f"The search failed ({error}); trying random points.",
                OptimizationWarning,
                stacklevel=2,
            )
            unit = self._uniform(q, generator)
        return space.from_unit(unit)

    def _consensus_due(self, ranking: Ranking, q: int, closing: bool) -> Tensor:
        """The consensus as one row, if there is one and its turn falls among the next `q`."""
        every = _CONSENSUS_EVERY // 3 if closing else _CONSENSUS_EVERY
        if ranking.consensus is None or len(self.ledger.points) % every + q < every:
            return self.space.like.new_zeros(0, self._free_dim)
        return self.space.snap(ranking.consensus.centre[None])


def _within(steps: list[Step], calls: float) -> list[Step]:
    """The first steps, cut to a number of calls."""
    kept = []
    for step in steps:
        if calls > 0:
            kept.append(step._replace(replications=int(min(step.replications, calls))))
        calls -= step.replications
    return kept
