"""The search stage: the ranking of a run's points, and the new points worth a call."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo._space.space import Space
from botorch_mambo.acquisition._hedge import Hedge
from botorch_mambo.acquisition._maximiser import LEADERS, Maximiser
from botorch_mambo.acquisition._old_states import upgraded
from botorch_mambo.acquisition._optimum import OptimumSearch
from botorch_mambo.acquisition._pareto.estimates import Estimates
from botorch_mambo.acquisition._pareto.search import FrontSearch
from botorch_mambo.acquisition._portfolio import PaperSearch, Search, entries_under
from botorch_mambo.acquisition._ranking import Ranking
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._strategies.protocol import Ask
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import CONFIRMATION, RANDOM, Ledger
from botorch_mambo.loop._data.observations import Observations, observe
from botorch_mambo.loop._planning.domain import domain_of, pending_points
from botorch_mambo.loop._planning.fallbacks import NUMERICAL_FAILURES, fall_back
from botorch_mambo.loop._planning.surrogate import Surrogate
from botorch_mambo.models._local import Metric
from botorch_mambo.models._view import ModelView

_SEARCH = "regions."
_RETIRED = "search."  # Format 2's local search. A new one starts from the values.


@dataclass(frozen=True)
class View:
    """`fit` is `None` under the paper's preset, which has no trust region.

    With several objectives, `ranking` and `fit` are those of the region that last acted. `hedge` is
    `None` while the aggregate has no weight beside the local model.
    """

    seen: Observations
    ranking: Ranking
    fit: LocalFit | None
    search: Search
    hedge: Hedge | None = None

    @cached_property
    def estimates(self) -> Estimates:
        """Of several objectives. It takes a fit of each in each region."""
        return Estimates.of(self.seen.objectives, self.search.regions)

    @property
    def points(self) -> np.ndarray:
        """The ledger's numbers of the ranked points."""
        return self.seen.points[self.ranking.rows]

    @property
    def best(self) -> tuple[float, float]:
        if not len(self.ranking) or self.seen.objectives is not None:
            return np.nan, np.nan
        unit = self.seen.dataset.unit
        return unit * self.ranking.means[0, 0], unit * self.ranking.sems[0, 0]

    @property
    def is_noise_free(self) -> bool:
        datasets = self.seen.objectives.datasets if self.seen.objectives else [self.seen.dataset]
        return all(each.noise_free.all() for each in datasets) and self.seen.glitch is None


class Searcher:
    """Its state changes only in `adopt` and `propose`, so a look at the result alters nothing."""

    def __init__(self, ledger: Ledger, config: Config) -> None:
        self._ledger, self._config = ledger, config
        self.surrogate = Surrogate(ledger, config)
        self._kind: type[Search] = FrontSearch if config.goal.objectives else OptimumSearch
        if not config.preset.is_adaptive:
            self._kind = PaperSearch
        self.search: Search | None = None
        self._seen: Observations | None = None

    def state(self) -> dict[str, np.ndarray] | None:
        arrays = {} if self.surrogate.fit is None else self.surrogate.fit.to_arrays()
        if self.search is not None:
            arrays |= {_SEARCH + key: value for key, value in self.search.to_arrays().items()}
        return arrays or None

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        if fit := {k: each for k, each in arrays.items() if not k.startswith((_SEARCH, _RETIRED))}:
            self.surrogate.restore(fit)
        if search := entries_under(_SEARCH, arrays):
            space, settings = self._config.space, self._config.settings
            none = space.like.new_zeros(0, space.unit_dim, dtype=torch.double)
            objectives = len(self._config.goal.objectives)
            self.search = self._kind.from_arrays(upgraded(search), none, objectives, settings)

    def view(self, space: Space) -> View:
        """What the calls so far show, and the search after them. `space` may be pinned."""
        ledger, config = self._ledger, self._config
        if self._seen is None or self._seen.dataset.calls != len(ledger.calls):
            self._seen = observe(ledger, config, len(ledger.calls))
        seen = self._seen
        search = self._starting(seen) if self.search is None else self.search.copy()
        domain = domain_of(ledger, space, search.centre)
        try:
            hedge = self._hedge(seen, search)
            fit, ranking = search.update(seen.searched, domain, hedge)
        except NUMERICAL_FAILURES as error:
            fall_back(error, "The local search", "starting it afresh from the best point")
            search, hedge = self._starting(seen), None
            fit, ranking = search.update(seen.searched, domain, hedge)
        return View(seen, self._refuted_last(seen, ranking), fit, search, hedge)

    def _hedge(self, seen: Observations, search: Search) -> Hedge | None:
        """The aggregate, if it has any weight beside the local model."""
        fit = self.surrogate.fit
        if fit is None or not search.aggregate_weight:
            return None
        model = ModelView(self.surrogate.updated(seen))
        return Hedge(model, fit.warp, seen.dataset.unit, search.aggregate_weight)

    def _weigh_aggregate(self, search: Search, view: View) -> None:
        """Before a refit, compare the two models on the rows that the aggregate's fit never saw."""
        if isinstance(search, OptimumSearch) and view.fit and self.surrogate.is_due(view.seen):
            search.weigh_aggregate(view.fit, *self.surrogate.held_out(view.seen))

    def _refuted_last(self, seen: Observations, ranking: Ranking) -> Ranking:
        """Fresh calls at a chosen point overrule the model, if they clearly break a limit."""
        ledger, dataset = self._ledger, seen.dataset
        if not dataset.limited or not (fresh := ledger.in_stages(CONFIRMATION)).any():
            return ranking
        metrics, refuted = ledger.metrics(self._config.goal.limited)[0] / seen.limit_units, []
        for row in np.unique(dataset.call_rows[fresh]):
            own = np.ma.masked_invalid(metrics[fresh & (dataset.call_rows == row)])
            sems = np.sqrt(ranking.noises[1:] / own.count(0).clip(1))
            if (dataset.violations(own.mean(0).filled(np.nan)) > 2 * sems).any():
                refuted.append(row)
        is_refuted = np.isin(ranking.rows, refuted)
        ranking = replace(ranking, feasibility=ranking.feasibility * ~is_refuted)
        return ranking.at(is_refuted.argsort(kind="stable"))

    def _starting(self, seen: Observations) -> Search:
        ledger, config = self._ledger, self._config
        is_start = np.isin(seen.points, [ledger.number(x) for x in config.starts if x in ledger])
        domain = domain_of(ledger, config.space)
        return self._kind.starting(
            seen.searched, domain, config.seed, is_start, config.initial_step
        )

    def adopt(self, view: View) -> None:
        self.search = view.search
        if view.fit is None:
            self.surrogate.refresh(view.seen)

    def propose(
        self, view: View, space: Space, q: int, points_left: float, generator: Generator
    ) -> dict[str, Tensor]:
        """`q` new points of the unit cube, by the strategy that proposed them."""
        try:
            return self._propose(view, space, q, points_left, generator)
        except NUMERICAL_FAILURES as error:
            fall_back(error, "The search", "trying random points")
            return {RANDOM: _random.uniform(generator, space.like, q, space.unit_dim)}

    def _propose(
        self, view: View, space: Space, q: int, points_left: float, generator: Generator
    ) -> dict[str, Tensor]:
        search, earlier = (self.search or view.search).copy(), self.surrogate.fit

        def maximiser() -> Maximiser:
            self._weigh_aggregate(search, view)
            return self.maximiser(view, generator)

        ask = Ask(
            view.seen.searched,
            domain_of(self._ledger, space, search.centre),
            search.regions,
            points_left,
            generator,
            pending=pending_points(self._ledger, space),
            chosen=view.seen.dataset.X[:0],
            maximiser=maximiser,
            fit=view.fit,
        )
        points = search.propose(q, ask)
        if search.has_probed and ask.settings.uses_aggregate and self.surrogate.is_outgrown():
            self._weigh_aggregate(search, view)
            self.surrogate.refresh(view.seen)  # The regions too need to know which inputs matter.
        if (fit := self.surrogate.fit) is not earlier and fit is not None and search.regions:
            shape = Metric.of_sensitivity(*ModelView(fit.model).relevance())
            search.adopt_lengthscales(shape, ask.data)
        self.search = search
        return points

    def maximiser(self, view: View, generator: Generator) -> Maximiser:
        """Bring the aggregate up to date, and return a maximiser of its acquisition function."""
        config, like = self._config, self._config.space.like
        fit = self.surrogate.refresh(view.seen)
        model = ModelView(self.surrogate.updated(view.seen))
        leaders = _random.uniform(generator, like, 1, config.space.unit_dim)
        if (objectives := view.seen.objectives) is not None and fit.scalarisation is not None:
            values = fit.scalarisation(objectives, objectives.means[objectives.leaders])
            leaders = view.seen.dataset.X[objectives.leaders[values.argsort()[:LEADERS]]].to(like)
        elif len(view.ranking):
            leaders = view.seen.dataset.X[view.ranking.rows[:LEADERS]].to(like)
        if config.preset.is_adaptive:
            best_f, pooled = model.mean(leaders).max(), fit.pooled
        else:
            least, pooled = self.surrogate.least_and_pooled(view.seen)
            best_f = like.new_tensor(-least)
        noise = model.nugget + pooled / config.replications
        moves = config.settings.discrete_moves if config.preset.is_adaptive else 0
        return Maximiser(model.model, config.acquisition, leaders, best_f, noise, moves)
