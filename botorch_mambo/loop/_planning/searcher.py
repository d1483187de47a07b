"""The search stage: the ranking of a run's points, and the new points worth a call."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo._space.space import Space
from botorch_mambo.acquisition._acquisitions import ACQUISITIONS
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._global import LEADERS, GlobalSearch, unasked
from botorch_mambo.acquisition._optimum import OptimumSearch
from botorch_mambo.acquisition._pareto.estimates import Estimates
from botorch_mambo.acquisition._pareto.search import FrontSearch
from botorch_mambo.acquisition._ranking import Ranking, rank_by_sample_mean
from botorch_mambo.acquisition._region.fit import LocalFit
from botorch_mambo.acquisition._region.state import State
from botorch_mambo.acquisition._rule import Rule, entries_under
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import CONFIRMATION, Ledger
from botorch_mambo.loop._data.observations import Observations, observe
from botorch_mambo.loop._planning.domain import domain_of, pending_points
from botorch_mambo.loop._planning.fallbacks import NUMERICAL_FAILURES, fall_back
from botorch_mambo.loop._planning.surrogate import Surrogate
from botorch_mambo.models._view import ModelView

_SEARCH = "regions."
_RETIRED = "search."  # Format 2's local search. A new one starts from the values.
_CLEAR_GAIN = 0.3  # of the gap between the best value and the start's median
_DETERMINISTIC = [ACQUISITIONS[name] for name in ("log_ei", "ei", "ucb")]


@dataclass(frozen=True)
class View:
    """`fit` and `search` are `None` under the paper's preset, which has no trust region.

    With several objectives, `ranking` and `fit` are those of the region that last acted.
    """

    seen: Observations
    ranking: Ranking
    fit: LocalFit | None = None
    search: Rule | None = None

    @cached_property
    def estimates(self) -> Estimates:
        """Of several objectives. It takes a fit of each in each region."""
        return Estimates.of(self.seen.objectives, self.states)

    @property
    def states(self) -> list[State]:
        return [] if self.search is None else self.search.states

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
        self._kind: Any = FrontSearch if config.goal.objectives else OptimumSearch
        self.search: Rule | None = None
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
            self.search = self._kind.from_arrays(search, self._config.space.like.device)

    def view(self, space: Space) -> View:
        """What the calls so far show, and the search after them. `space` may be pinned."""
        ledger, config = self._ledger, self._config
        if self._seen is None or self._seen.dataset.calls != len(ledger.calls):
            self._seen = observe(ledger, config, len(ledger.calls))
        seen = self._seen
        if not config.preset.searches_locally:
            return View(seen, rank_by_sample_mean(seen.dataset))
        search = self.search or self._starting(seen)
        domain = domain_of(ledger, space, search.centre)
        try:
            search, fit, ranking = search.assessed(seen.searched, domain)
        except NUMERICAL_FAILURES as error:
            fall_back(error, "The local search", "starting it afresh from the best point")
            search, fit, ranking = self._starting(seen).assessed(seen.searched, domain)
        return View(seen, self._refuted_last(seen, ranking), fit, search)

    def _refuted_last(self, seen: Observations, ranking: Ranking) -> Ranking:
        """Fresh calls at a chosen point overrule the model, if they clearly break a limit."""
        ledger, dataset = self._ledger, seen.dataset
        if not dataset.limited or not (fresh := ledger.in_stages(CONFIRMATION)).any():
            return ranking
        metrics, refuted = ledger.metrics(self._config.goal.limited)[0], []
        for row in np.unique(dataset.call_rows[fresh]):
            own = np.ma.masked_invalid(metrics[fresh & (dataset.call_rows == row)])
            sems = np.sqrt(ranking.noises[1:] / own.count(0).clip(1))
            if (dataset.violations(own.mean(0).filled(np.nan)) > 2 * sems).any():
                refuted.append(row)
        is_refuted = np.isin(ranking.rows, refuted)
        ranking = replace(ranking, feasibility=ranking.feasibility * ~is_refuted)
        return ranking.at(is_refuted.argsort(kind="stable"))

    def _starting(self, seen: Observations) -> Rule:
        ledger, config = self._ledger, self._config
        is_start = np.isin(seen.points, [ledger.number(x) for x in config.starts if x in ledger])
        domain = domain_of(ledger, config.space)
        return self._kind.starting(
            seen.searched, domain, config.seed, is_start, config.initial_step
        )

    def adopt(self, view: View) -> None:
        self.search = view.search
        if view.search is None:
            self.surrogate.refresh(view.seen)

    def propose(
        self, view: View, space: Space, q: int, points_left: float, generator: Generator
    ) -> Tensor:
        """`q` new points of the unit cube."""
        try:
            return self._propose(view, space, q, points_left, generator)
        except NUMERICAL_FAILURES as error:
            fall_back(error, "The search", "trying random points")
            return _random.uniform(generator, space.like, q, space.unit_dim)

    def _propose(
        self, view: View, space: Space, q: int, points_left: float, generator: Generator
    ) -> Tensor:
        data, search = view.seen.searched, self.search
        domain = domain_of(self._ledger, space, None if search is None else search.centre)
        pending = pending_points(self._ledger, space)
        if search is None:
            return self._explore(view, q, domain, pending, generator)
        earlier = self.surrogate.fit
        search, chosen = search.probing(data, q, points_left, domain, generator)
        chosen = unasked(chosen, chosen[:0], len(chosen), domain, generator)
        if count := q - len(chosen):
            awaited = torch.cat([pending, chosen.to(pending)])
            points = self._explore(view, count, domain, awaited, generator).double()
            points = unasked(points, chosen, count, domain, generator)
            search, chosen = search.exploring(points), torch.cat([chosen, points])
        elif search.has_probed and self.surrogate.is_outgrown():
            self.surrogate.refresh(view.seen)  # The regions too need to know what matters.
        if (fit := self.surrogate.fit) is not earlier and fit is not None:
            search = search.considering(ModelView(fit.model), data)
        self.search = search
        return chosen

    def _explore(
        self, view: View, q: int, domain: Domain, pending: Tensor, generator: Generator
    ) -> Tensor:
        config, like = self._config, self._config.space.like
        fit = self.surrogate.refresh(view.seen)
        model = ModelView(self.surrogate.updated(view.seen))
        leaders = _random.uniform(generator, like, 1, pending.shape[1])
        if (objectives := view.seen.objectives) is not None and fit.scalarisation is not None:
            values = fit.scalarisation(objectives, objectives.means[objectives.leaders])
            leaders = view.seen.dataset.X[objectives.leaders[values.argsort()[:LEADERS]]].to(like)
        elif len(view.ranking):
            leaders = view.seen.dataset.X[view.ranking.rows[:LEADERS]].to(like)
        if view.search is None:
            least, pooled = self.surrogate.least_and_pooled(view.seen)
            best_f, noise = like.new_tensor(-least), model.nugget + pooled / config.replications
        else:
            noise = model.nugget + fit.pooled / config.replications
            # Polishing is the regions' job, so only a clear gain is of interest here.
            clear = noise.sqrt() + _CLEAR_GAIN * _random.uniform(generator, like, 1)[0]
            best_f = model.mean(leaders).max() + clear
        search = GlobalSearch(model.model, config.acquisition, leaders, best_f, noise)
        # Thompson sampling, and perhaps a user's function, draw from the global stream.
        is_seeded = config.acquisition not in _DETERMINISTIC
        with _random.seeded_globally(generator, like.device) if is_seeded else nullcontext():
            return search.propose(q, domain, pending, generator)
