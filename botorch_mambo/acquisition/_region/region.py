"""A trust region in the unit cube: how new values change it, and what it asks for."""

import math
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._hedge import Hedge
from botorch_mambo.acquisition._ranking import Ranking, rank_by_model
from botorch_mambo.acquisition._region import LEAST_NEAR, NEAR, geometry, start
from botorch_mambo.acquisition._region.fit import LocalFit, to_array
from botorch_mambo.acquisition._region.probes import directions, probes
from botorch_mambo.acquisition._region.state import MOST_PENDING, State
from botorch_mambo.acquisition._region.step import step
from botorch_mambo.models._local import Metric
from botorch_mambo.models._local.gp import rescaled
from botorch_mambo.models._local.metric import NARROWEST


class Region(State):
    """A trust region. Several may share one dataset."""

    @classmethod
    def starting(
        cls, centre: Tensor, dataset: Dataset, seed: int, metric: Metric | None = None
    ) -> Self:
        metric = metric or start.first_metric(centre, dataset.settings)
        metric = start.narrowed_to_data(metric, centre, dataset)
        return cls.at(centre, metric, seed, dataset.settings)

    @classmethod
    def first(
        cls,
        dataset: Dataset,
        domain: Domain,
        seed: int,
        trusted: np.ndarray,
        step: np.ndarray | None,
    ) -> Self:
        """Start at the best point. Given a first `step`, only the `trusted` points count."""
        if step is not None and (trusted & dataset.eligible).any():
            dataset = replace(dataset, eligible=trusted & dataset.eligible)
        (centre,) = domain.snap(dataset.X[start.best_row(dataset, trusted), None])
        if step is None:
            return cls.starting(centre, dataset, seed)
        widths = centre.new_tensor(step / NEAR).nan_to_num(dataset.settings.first_width)
        return cls.starting(centre, dataset, seed, Metric.aligned(widths))

    def fit(self, dataset: Dataset, only: Tensor | None = None) -> LocalFit:
        return LocalFit(dataset, self.centre, self.metric, self.hyperparameters, only)

    def propose(
        self,
        q: int,
        domain: Domain,
        generator: Generator,
        closing: bool = False,
        to_bound: float = 1.0,
        radii: tuple[float, float] = (1.0, 1.0),
    ) -> Tensor:
        """`q` probes. Now and then the centre replaces one, so that it can be the answer.

        A probe's radius is log-uniform between the two `radii`. It goes at most the share
        `to_bound` of the way to any bound.
        """
        points = centre = domain.snap(self.centre[None])
        due = closing or not self.asked or self.asked - self.centred >= self.centre_every
        if q and due and domain.is_new(centre):
            self.centred = self.asked
        else:
            points = points[:0]
        if count := q - len(points):
            draws = directions(self.seed, self.probed, count, self.centre)
            if (least := radii[0]) < (largest := radii[1]):
                shares = _random.uniform(generator, draws, count, 1)
                draws = draws * least * (largest / least) ** shares
            metric = self.metric.at_least(domain.least_deviations(self.settings.probe_changes))
            new = probes(centre[0], metric, draws, domain, generator, to_bound)
            points = torch.cat([points, new])
        self.asked, self.probed = self.asked + q, self.probed + count
        self.pending = torch.cat([self.pending, points])[-MOST_PENDING:]
        return points

    def update(
        self,
        dataset: Dataset,
        domain: Domain,
        hedge: Hedge | None = None,
        is_challenger: bool = False,
    ) -> tuple[LocalFit, Ranking]:
        """Act on the rows that are new to the region. Returns the fit that it used.

        A challenger models only its own probes, since better rows would draw it to their basin.
        """
        self._set_metric(self.metric.at_least(domain.least_deviations(self.settings.probe_changes)))
        self.convert(dataset.unit)
        known, arrived = self.seen, self.take(dataset.X)
        fit = self.fit(dataset, self.own if is_challenger else None)
        self.hyperparameters, whole = fit.hyperparameters, rank_by_model(fit)
        ranking = whole.among(domain.within_reach(dataset.X))
        if 0 < len(ranking) < len(whole) and domain.within_reach(dataset.X[:known]).all():
            self._restart(dataset.X[ranking.rows[0]], dataset)  # The pins have become persistent.
            return fit, whole
        # The model holds only for these rows. A better one beyond them lies in another basin.
        basin = ranking.at(np.flatnonzero(fit.distances[ranking.rows] < self.settings.basin_radii))
        if len(basin) and basin.rows[0] >= known and basin.rows[0] not in self.own:
            # An improvement that another strategy found does not count as the region's progress.
            self.shift(min(basin.means[0, 0] - self.level, 0) if self.level < math.inf else 0)
        if arrived:
            self._advance(fit, basin, domain, arrived, hedge)
        if not is_challenger and len(ranking) and not ranking.near[0]:
            self._follow(fit, ranking)
        return fit, whole

    def _advance(
        self, fit: LocalFit, basin: Ranking, domain: Domain, arrived: int, hedge: Hedge | None
    ) -> None:
        """Step, and then take the width and the shape that the fit calls for (steps 4 and 5)."""
        sweeps, is_noisy = min(1, arrived / self.sweep), not fit.dataset.noise_free[0]
        before, centre = self.centre, step(fit, domain, self.centre, sweeps, hedge)
        level = float(basin.means[0, 0]) if len(basin) else None
        path, progress = self.record_step(centre, level, arrived, fit)
        is_improving = progress > self.settings.least_progress
        draws = directions(self.seed, self.probed, min(len(centre), LEAST_NEAR), centre)
        offsets = fit.metric.spread(draws) * (domain.steps == 0)
        growth = geometry.wanted_growth(fit, centre, path, offsets, is_improving)
        self.dip = -1 if is_noisy else self._find_dip(fit, basin, before)
        if self.dip >= 0:
            self.centre = self.anchor = fit.dataset.X[self.dip]
            if self.dip < len(fit.dataset) - arrived:  # A whole round has failed to beat this row.
                growth = -1.0
            else:
                self.dip, growth = -1, min(growth, 0)
        change = self.record_growth(growth, sweeps)
        metric = geometry.reshaped(fit, centre, sweeps).scaled(math.exp(change))
        if is_noisy:
            metric = metric.scaled(min(1, self.widest_under_noise / float(metric.lengths.min())))
        self._set_metric(metric)
        if self._has_converged(fit, is_improving):
            self.progress = 0.0

    def _has_converged(self, fit: LocalFit, is_improving: bool) -> bool:
        """Whether the values differ only by rounding, or the probes can get no narrower."""
        values = fit.dataset.objective.means[fit.rows[fit.is_recent]]
        if np.ptp(values) <= 1e-12 * abs(self.level) < np.inf and not fit.dataset.limited:
            return True
        return not is_improving and bool(self.metric.lengths.min() < 10 * NARROWEST)

    def _find_dip(self, fit: LocalFit, ranking: Ranking, centre: Tensor) -> int:
        """The best row, if it lies far below the model's estimate of it or of the last centre.

        It stays a dip until a probe beats it. Without a dip, this returns -1.
        """
        if self.age < self.sweep or not len(ranking) or ranking.feasibility[0] <= 0.5:
            return -1
        row, sweeps = int(ranking.rows[0]), self.settings.dip_sweeps
        # Under limits the centre keeps a margin, and so is rightly worse than the best point.
        judged = [fit.dataset.X[row]] if fit.dataset.limited else [fit.dataset.X[row], centre]
        modelled = float(fit.warp.invert(fit.gp.mean(torch.stack(judged))).max())
        # A rough objective has small dips everywhere, and a region that improves can ignore them.
        others = to_array(fit.gp.rows.Y[:, 0])[fit.is_recent & (fit.rows != row)]
        spread = fit.warp.unit * (others.std() if len(others) > 1 else 1)
        least = max(sweeps * self.gain, spread * (0.5 + sweeps * self.progress))
        return row if modelled - ranking.means[0, 0] > least or row == self.dip else -1

    def _follow(self, fit: LocalFit, ranking: Ranking) -> None:
        """Move to the best point, which lies elsewhere, unless the next sweep would beat it."""
        level = ranking.means[ranking.near, 0][:1].min(initial=np.inf)
        is_lower = ranking.means[0, 0] + ranking.sems[0, 0] < level - self.gain
        is_stuck = (
            self.progress < self.settings.least_progress
            and not (ranking.feasibility[ranking.near] > 0.5).any()
        )
        if self.age < min(self.sweep, self.settings.centre_every) or ranking.feasibility[0] < 0.5:
            return
        if is_stuck or (is_lower and fit.distances[ranking.rows[0]] > self.settings.basin_radii):
            self._restart(fit.dataset.X[ranking.rows[0]], fit.dataset)

    def _restart(self, centre: Tensor, dataset: Dataset) -> None:
        metric = self.metric
        metric = metric.scaled(self.settings.restart_width / float(metric.lengths.min()))
        self.move(centre, start.narrowed_to_data(metric, centre, dataset))

    def return_to(self, centre: Tensor, width: float) -> None:
        """Undo the latest steps. Unlike a restart, this keeps the region's age and its model."""
        self.centre = self.anchor = centre
        self._set_metric(self.metric.scaled(width / float(self.metric.lengths.min())))

    def _set_metric(self, metric: Metric) -> None:
        if self.hyperparameters is not None and metric is not self.metric:
            logs = rescaled(self.hyperparameters[0], geometry.log_ratio(metric, self.metric))
            self.hyperparameters = self.hyperparameters._replace(log_variances=logs)
        self.metric = metric

    def adopt_lengthscales(self, shape: Metric, dataset: Dataset) -> None:
        """Adopt the aggregate's shape, if that clearly raises the leave-one-out likelihood."""
        metric = geometry.matched(shape, self.metric)
        # A region learns a mild shape better by itself, and only its own probes can test one.
        is_mild = (
            min(metric.dimension, self.metric.dimension)
            > len(self.centre) * self.settings.sparse_share
        )
        if is_mild or self.probed < self.settings.recent_rows:
            return
        fits = [self.fit(dataset), LocalFit(dataset, self.centre, metric, None)]
        rows = np.intersect1d(fits[0].rows, fits[1].rows)
        ours, theirs = (fit.log_predictive(rows) for fit in fits)
        if theirs > ours + self.settings.shape_evidence * math.log(len(self.centre) + 1):
            self.move(self.centre, metric)
