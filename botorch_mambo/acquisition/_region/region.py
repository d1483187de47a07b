"""A trust region in the unit cube: how new values change it, and what it asks for."""

import math
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._domain import Domain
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
    """Several regions may share one dataset."""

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
        """At the best point, or given a first `step`, at the best of the `trusted` ones."""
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
        self, q: int, domain: Domain, generator: Generator, closing: bool = False
    ) -> Tensor:
        """The centre is among them now and then, so that it can be the answer."""
        points = centre = domain.snap(self.centre[None])
        due = closing or not self.asked or self.asked - self.centred >= self.centre_every
        if q and due and domain.is_new(centre):
            self.centred = self.asked
        else:
            points = points[:0]
        if count := q - len(points):
            draws = directions(self.seed, self.probed, count, self.centre)
            metric = self.metric.at_least(domain.least_deviations)
            points = torch.cat([points, probes(centre[0], metric, draws, domain, generator)])
        self.asked, self.probed = self.asked + q, self.probed + count
        self.pending = torch.cat([self.pending, points])[-MOST_PENDING:]
        return points

    def update(
        self, dataset: Dataset, domain: Domain, is_challenger: bool = False
    ) -> tuple[LocalFit, Ranking]:
        """Act on the rows that are new to the region. Returns the fit that it went by.

        A challenger models only its own probes, since better rows would draw it to their basin.
        """
        self._set_metric(self.metric.at_least(domain.least_deviations))
        self.convert(dataset.unit)
        known, arrived = self.seen, self.take(dataset.X)
        fit = self.fit(dataset, self.own if is_challenger else None)
        self.hyperparameters, whole = fit.hyperparameters, rank_by_model(fit)
        ranking = whole.among(domain.within_reach(dataset.X))
        if 0 < len(ranking) < len(whole) and domain.within_reach(dataset.X[:known]).all():
            self._restart(dataset.X[ranking.rows[0]], dataset)  # Pins have come to stay.
            return fit, whole
        # The rows that the model speaks for. A better one elsewhere is another basin's.
        basin = ranking.at(np.flatnonzero(fit.distances[ranking.rows] < self.settings.basin_radii))
        if len(basin) and basin.rows[0] >= known and basin.rows[0] not in self.own:
            # Another's find is no progress of its own.
            self.shift(min(basin.means[0, 0] - self.level, 0) if self.level < math.inf else 0)
        if arrived:
            self._advance(fit, basin, domain, arrived)
        if not is_challenger and len(ranking) and not ranking.near[0]:
            self._follow(fit, ranking)
        return fit, whole

    def _advance(self, fit: LocalFit, basin: Ranking, domain: Domain, arrived: int) -> None:
        """Step, and then take the width and the shape that the fit calls for."""
        sweeps = min(1, arrived / self.sweep)
        before, centre = self.centre, step(fit, domain, self.centre, sweeps)
        level = float(basin.means[0, 0]) if len(basin) else None
        path, progress = self.record_step(centre, level, arrived, fit)
        draws = directions(self.seed, self.probed, min(len(centre), LEAST_NEAR), centre)
        offsets = fit.metric.spread(draws) * (domain.steps == 0)
        growth = geometry.growth(
            fit, centre, path, offsets, is_paying=progress > self.settings.least_progress
        )
        self.dip = row = self._dip(fit, basin, before)
        if row >= 0:
            self.centre = self.anchor = fit.dataset.X[row]
            # A new low is no miss, and under noise the misfit has already had its say.
            is_miss = row < len(fit.dataset) - arrived and fit.dataset.noise_free[0]
            self.dip, growth = (row, -1.0) if is_miss else (-1, min(growth, 0))
        change = self.record_growth(growth, sweeps)
        self._set_metric(geometry.reshaped(fit, centre, sweeps).scaled(math.exp(change)))
        values = fit.dataset.objective.means[fit.rows[fit.is_recent]]
        is_rounding = np.ptp(values) <= 1e-12 * abs(self.level) < np.inf and not fit.dataset.limited
        if is_rounding or (
            progress < self.settings.least_progress and self.metric.lengths.min() < 10 * NARROWEST
        ):
            self.progress = 0.0

    def _dip(self, fit: LocalFit, ranking: Ranking, centre: Tensor) -> int:
        """The best row, if it lies far below what the model makes of it or of the last centre.

        It stays a dip until a probe beats it. Without one, this is -1.
        """
        if self.age < self.sweep or not len(ranking):
            return -1
        row, value = int(ranking.rows[0]), ranking.means[0, 0] + ranking.sems[0, 0]
        # Under limits the centre keeps a margin, and so is rightly worse than the best point.
        judged = torch.stack([fit.dataset.X[row], centre][: 1 + (not fit.dataset.limited)])
        modelled = float(fit.warp.invert(fit.gp.mean(judged)).max())
        # Luck alone leaves dips of a few deviations, which are worth less than a trend that pays.
        others = to_array(fit.gp.rows.Y[:, 0])[fit.is_recent & (fit.rows != row)]
        luck = (
            fit.warp.unit
            * (others.std() if len(others) > 1 else 1)
            * (0.5 + self.settings.dip_horizon * self.progress)
        )
        is_deep = modelled - value > max(self.settings.dip_horizon * self.gain, luck)
        return row if (is_deep or row == self.dip) and ranking.feasibility[0] > 0.5 else -1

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
        metric = metric.scaled(self.settings.first_width / 3 / float(metric.lengths.min()))
        self.move(centre, start.narrowed_to_data(metric, centre, dataset))

    def _set_metric(self, metric: Metric) -> None:
        if self.hyperparameters is not None and metric is not self.metric:
            logs = rescaled(self.hyperparameters[0], geometry.log_ratio(metric, self.metric))
            self.hyperparameters = self.hyperparameters._replace(log_variances=logs)
        self.metric = metric

    def adopt_lengthscales(self, shape: Metric, dataset: Dataset) -> None:
        """Take another's view of which directions matter, if it predicts the rows far better."""
        metric = geometry.matched(shape, self.metric)
        # A region learns a mild shape better by itself, and without own probes nothing is proved.
        is_mild = min(metric.dimension, self.metric.dimension) > len(self.centre) / 3
        if is_mild or self.probed < self.settings.recent_rows:
            return
        fits = [self.fit(dataset), LocalFit(dataset, self.centre, metric, None)]
        rows = np.intersect1d(fits[0].rows, fits[1].rows)
        ours, theirs = (fit.log_predictive(rows) for fit in fits)
        if theirs > ours + self.settings.shape_evidence * math.log(len(self.centre) + 1):
            self.move(self.centre, metric)
