"""The models' view of a run: the ranking of its points, and the new points worth a call."""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._acquisitions import ACQUISITIONS
from botorch_mambo.acquisition._evidence import Domain
from botorch_mambo.acquisition._global import LEADERS, GlobalSearch
from botorch_mambo.acquisition._search import Assessment, Search, entries_under
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._data.ledger import ADDED, Ledger
from botorch_mambo.loop._data.observations import Observations, domain_of, observe
from botorch_mambo.loop._planning.fallbacks import NUMERICAL_FAILURES, fall_back
from botorch_mambo.loop._planning.ranking import Ranking, rank_by_estimates, rank_by_sample_mean
from botorch_mambo.loop._planning.surrogate import Surrogate
from botorch_mambo.models._view import ModelView

_SEARCH = "search."
_CLOSING_SHARE = 0.04
_CLEAR_GAIN = 0.3  # of the gap between the best value and the start's median
_DETERMINISTIC = [ACQUISITIONS[name] for name in ("log_ei", "ei", "ucb")]


class View(NamedTuple):
    """`assessment` is `None` under the paper's preset, which has the global search alone."""

    seen: Observations
    domain: Domain
    ranking: Ranking
    assessment: Assessment | None


class Guide:
    """Its state changes only in `adopt` and `propose`, so a look at the result alters nothing."""

    def __init__(self, ledger: Ledger, config: Config) -> None:
        self._ledger, self._space, self._config = ledger, config.space, config
        self._goal, self._seed = config.goal, config.seed
        self.surrogate = Surrogate(ledger, config)
        self.search: Search | None = None

    def state(self) -> dict[str, np.ndarray] | None:
        arrays = {} if self.surrogate.fit is None else self.surrogate.fit.to_arrays()
        if self.search is not None:
            arrays |= {_SEARCH + key: value for key, value in self.search.to_arrays().items()}
        return arrays or None

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        if fit := {key: value for key, value in arrays.items() if not key.startswith(_SEARCH)}:
            self.surrogate.restore(fit)
        if search := entries_under(_SEARCH, arrays):
            self.search = Search.from_arrays(search, self._space.like)

    def view(self) -> View:
        ledger, space = self._ledger, self._space
        seen = observe(ledger, space, self._goal)
        if not self._config.preset.searches_locally:
            ranking = rank_by_sample_mean(ledger, seen, self.surrogate.current().warp)
            return View(seen, domain_of(ledger, space, space.box.low), ranking, None)
        search = self.search or Search.starting(self._first_centre(seen), seen.evidence)
        centre = search.home.centre
        at = space.from_unit(centre[None])[0] if space.unit_integer.any() else space.box.low
        domain = domain_of(ledger, space, at)
        try:
            assessment = search.assessed(seen.evidence, domain, self._horizon())
        except NUMERICAL_FAILURES as error:
            fall_back(error, "The local search", "starting it afresh from its centre")
            search = Search.starting(centre, seen.evidence)
            assessment = search.assessed(seen.evidence, domain, self._horizon())
        return View(seen, domain, rank_by_estimates(seen, assessment.estimates), assessment)

    def _horizon(self) -> int | None:
        """The number of calls that the ledger will hold in the end."""
        budget, ledger = self._config.budget, self._ledger
        return None if budget is None else budget + ledger.count(ADDED)

    def _first_centre(self, seen: Observations) -> Tensor:
        """The point that the aggregate likes best."""
        evidence = seen.evidence
        X = evidence.X[evidence.eligible] if evidence.eligible.any() else evidence.X
        merit = ModelView(self.surrogate.updated(self.surrogate.current())).mean(X)
        # With fewer points than inputs, a good random point is good in a few directions only,
        # and further from the optimum than the diagonal is in the rest.
        outward = 12 * X.var(1, correction=0) * min(1, X.shape[1] / len(X)) ** 2
        score = merit - outward * merit.std(correction=0)
        return self._space.snap(X[score.argmax(), None])[0]

    def adopt(self, view: View) -> None:
        if self.search is None:
            self.surrogate.keep(self.surrogate.current())
        if view.assessment is not None:
            self.search = view.assessment.search

    def propose(self, view: View, q: int, open_calls: float, generator: Generator) -> Tensor:
        """`q` new points of the unit cube."""
        evidence, budget = view.seen.evidence, self._config.budget

        def explore(count: int, pending: Tensor) -> Tensor:
            search = self._global_search(view, generator)
            # Thompson sampling, and perhaps a user's function, draw from the global stream.
            seeded = (
                nullcontext()
                if search.acquisition in _DETERMINISTIC
                else _random.seeded_globally(generator, pending.device)
            )
            with seeded:
                return search.propose(count, view.domain, pending, generator)

        try:
            if self.search is None or view.assessment is None:
                return explore(q, evidence.pending)
            closing = budget is not None and open_calls <= _CLOSING_SHARE * budget
            self.search, points = self.search.propose(
                q,
                evidence,
                view.domain,
                explore,
                self.surrogate.sensitivity(),
                view.assessment.around,
                open_calls,
                closing,
                self._seed,
                generator,
            )
        except NUMERICAL_FAILURES as error:
            fall_back(error, "The search", "trying random points")
            return _random.uniform(generator, self._space.like, q, self._space.unit_dim)
        return points

    def _global_search(self, view: View, generator: Generator) -> GlobalSearch:
        space, ranking, config = self._space, view.ranking, self._config
        fit = self.surrogate.current()
        self.surrogate.keep(fit)
        model = ModelView(self.surrogate.updated(fit))
        leaders = _random.uniform(generator, space.like, 1, space.unit_dim)
        if len(ranking.points):
            leaders = space.to_unit(self._ledger.rows(ranking.points[:LEADERS]))
        if config.preset.searches_locally:
            noise = model.nugget + fit.pooled / config.replications
            # Polishing is the local search's job, so only a clear gain is of interest here.
            best_f = (
                model.mean(leaders).max()
                + noise.sqrt()
                + _CLEAR_GAIN * _random.uniform(generator, noise, 1)[0]
            )
        else:
            summary = self.surrogate.summary(fit)
            noise = model.nugget + summary.pooled / config.replications
            best_f = space.tensor(-np.nanmin(summary.means))
        return GlobalSearch(model.model, config.acquisition, leaders, best_f, noise)
