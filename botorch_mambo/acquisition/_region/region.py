"""`TrustRegion`: its state, how new values change it, and what it asks for."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo._arguments import check_count
from botorch_mambo._threads import own_threads
from botorch_mambo.acquisition._dataset import Dataset
from botorch_mambo.acquisition._domain import Domain
from botorch_mambo.acquisition._ranking import Ranking, rank_by_model
from botorch_mambo.acquisition._region import constants as c
from botorch_mambo.acquisition._region import geometry, start
from botorch_mambo.acquisition._region.calls import Calls
from botorch_mambo.acquisition._region.fit import LocalFit, to_array
from botorch_mambo.acquisition._region.probes import directions, probes
from botorch_mambo.acquisition._region.state import State
from botorch_mambo.acquisition._region.step import step
from botorch_mambo.models._local import LocalModel, Metric
from botorch_mambo.models._local.gp import rescaled
from botorch_mambo.models._local.metric import NARROWEST

FORMAT_VERSION = 1


class TrustRegion:
    """A local search that maximises a noisy function, for a BoTorch script.

    It probes about a centre, fits an exact GP with full curvature, and steps up that model. Its
    width and shape follow the model. `minimize` and `MamBO` search with this class.

    Args:
        bounds: A `2 x d` tensor. Points and the model follow its dtype and device.
        center: A point to start from. By default the best one given before the first `propose`, or
            else the middle of the box.
        seed: Fixes every random choice.

    Raises:
        TypeError: If `bounds` or `center` is no tensor.
        ValueError: If they have the wrong shape, or `center` lies outside `bounds`.

    Example:
        >>> import torch
        >>> region = TrustRegion(torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.double))
        >>> for _ in range(10):
        ...     X = region.propose(3)
        ...     region.update(X, -(X - 0.3).square().sum(1, keepdim=True))
        >>> [round(x, 2) for x in region.center.tolist()]
        [0.3, 0.3]
    """

    def __init__(self, bounds: Tensor, center: Tensor | None = None, seed: int = 0) -> None:
        check_count("seed", seed, 0)
        self._calls = calls = Calls.none(bounds)
        centre = calls.to_unit(bounds.detach().double().mean(0))
        if center is not None:
            given = calls.points("center", center).to(bounds)
            if len(given) != 1 or not torch.equal(given, given.clamp(*bounds)):
                raise ValueError("`center` must be one point inside `bounds`.")
            centre = calls.to_unit(given[0].double())
        self._state = State.at(centre, start.first_metric(centre), int(seed))
        self._is_placed, self._repeats = center is not None, 0
        self._model: Model | None = None

    @torch.no_grad()
    def propose(self, q: int = 1) -> Tensor:
        """Points to evaluate next. Earlier ones may still be pending.

        Unless `Yvar` is given, a few are repeats, which measure the noise.

        Args:
            q: The number of points.

        Returns:
            A `q x d` tensor inside the bounds of the box.
        """
        check_count("q", q, 1)
        calls, state = self._calls, self._state
        repeats = calls.X[:0]
        if self._is_repeat_due():
            nearest = state.metric.squared_norms(calls.to_unit(calls.X) - state.centre).argmin()
            repeats, self._repeats = calls.X[nearest, None].clamp(*calls.bounds), self._repeats + 1
        generator = _random.make_generator(state.seed, state.asked)
        points = self._propose(int(q) - len(repeats), calls.domain(state.pending), generator)
        self._is_placed = True
        return torch.cat([calls.from_unit(points), repeats.to(calls.bounds)])

    def _is_repeat_due(self) -> bool:
        """Two prove that there is no noise. If there is, about one in a sweep follows its size."""
        if not self._has_values or not self._calls.Yvar.isnan().all():
            return False
        dataset = self._calls.dataset
        wanted = 2 + dataset.calls / max(self._state.sweep, c.RECENT)
        return not dataset.noise_free[0] and self._repeats < int(wanted)

    @property
    def _has_values(self) -> bool:
        return len(self._calls.X) > 0 and bool(self._calls.dataset.eligible.any())

    @torch.no_grad()
    def update(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None) -> None:
        """Take new observations, in any order. They need not be points that it proposed.

        Args:
            X: `q x d` points.
            Y: Their `q x 1` values. NaN or infinity marks a failed call.
            Yvar: The `q x 1` variances of those values, if they are known.

        Raises:
            TypeError: If an argument is no tensor.
            ValueError: If it has the wrong shape, or a variance is negative. Nothing is taken then.
        """
        self._calls, self._model = self._calls.extended(X, Y, Yvar), None
        if not self._has_values:
            return
        dataset, state = self._calls.dataset, self._state
        if not self._is_placed:
            centre = dataset.X[start.best_row(dataset)]
            self._state = self._starting(centre, dataset, state.seed)._state
        with own_threads(X.device):
            self._observe(dataset, self._calls.domain(state.pending))

    @property
    def center(self) -> Tensor:
        """The best guess of the optimum, a tensor of `d` values. It may not have been evaluated."""
        return self._calls.from_unit(self._state.centre)

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` box about `center` in which `model` is informed, for `optimize_acqf`."""
        centre, reach = self._state.centre, c.NEAR * self._state.metric.deviations
        return self._calls.from_unit(torch.stack([centre - reach, centre + reach]).clamp(0, 1))

    @property
    def model(self) -> Model:
        """The local GP, as a BoTorch `Model` in the units of `X` and `Y`."""
        if not self._has_values:
            raise RuntimeError("There is no `model` yet; call `update` with a finite value first.")
        if self._model is None:
            dataset, calls = self._calls.dataset, self._calls
            with torch.no_grad():
                fit = self._fit(dataset)
            self._model = LocalModel(fit.gp, fit.warp, -dataset.unit, calls.to_unit)
        return self._model

    def state_dict(self) -> dict[str, Tensor]:
        """The observations and the search's state.

        Returns:
            Tensors by name, for `torch.save` and `load_state_dict`.
        """
        calls = self._calls
        entries = {"bounds": calls.bounds, "X": calls.X, "Y": calls.Y, "Yvar": calls.Yvar}
        entries["format"] = torch.tensor([FORMAT_VERSION, self._is_placed, self._repeats])
        return {key: each.clone() for key, each in (entries | self._state.to_tensors()).items()}

    def load_state_dict(self, state_dict: Mapping[str, Tensor]) -> None:
        """Go on exactly as the region that gave this state would.

        Args:
            state_dict: From a region with the same bounds.

        Raises:
            ValueError: If it is another kind of state, or has other bounds.
        """
        bounds = self._calls.bounds
        if "format" not in state_dict or state_dict["format"][0] != FORMAT_VERSION:
            raise ValueError("`state_dict` is no `TrustRegion`'s, or a newer release wrote it.")
        if not torch.equal(state_dict["bounds"].to(bounds), bounds):
            raise ValueError("`state_dict` has other bounds; build the region with its 'bounds'.")
        self._calls = Calls.none(bounds).extended(*(state_dict[key] for key in ("X", "Y", "Yvar")))
        self._state, self._model = State.from_tensors(state_dict, bounds.device), None
        self._is_placed, self._repeats = state_dict["format"][1:].tolist()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._calls.bounds,), self.state_dict()

    __setstate__ = load_state_dict

    # What follows works in the unit cube, on a dataset that several regions may share.

    @classmethod
    def _of(cls, state: State) -> "TrustRegion":
        region = cls.__new__(cls)
        region._state = state
        return region

    @classmethod
    def _starting(
        cls, centre: Tensor, dataset: Dataset, seed: int, metric: Metric | None = None
    ) -> "TrustRegion":
        metric = start.narrowed_to_data(metric or start.first_metric(centre), centre, dataset)
        return cls._of(State.at(centre, metric, seed))

    def _copy(self) -> "TrustRegion":
        return self._of(copy.copy(self._state))

    def _fit(self, dataset: Dataset, only: Tensor | None = None) -> LocalFit:
        state = self._state
        return LocalFit(dataset, state.centre, state.metric, state.hyperparameters, only)

    def _propose(
        self, q: int, domain: Domain, generator: Generator, closing: bool = False
    ) -> Tensor:
        """The centre is among them now and then, so that it can be the answer."""
        state = self._state
        points = centre = domain.snap(state.centre[None])
        due = closing or not state.asked or state.asked - state.centred >= state.centre_every
        if q and due and domain.is_new(centre):
            state.centred = state.asked
        else:
            points = points[:0]
        if count := q - len(points):
            draws = directions(state.seed, state.probed, count, state.centre)
            metric = state.metric.at_least(domain.least_deviations)
            points = torch.cat([points, probes(centre[0], metric, draws, domain, generator)])
        state.asked, state.probed = state.asked + q, state.probed + count
        state.pending = torch.cat([state.pending, points])[-c.MOST_PENDING :]
        return points

    def _observe(
        self, dataset: Dataset, domain: Domain, is_challenger: bool = False
    ) -> tuple[LocalFit, Ranking]:
        """Act on the rows that are new to the region. Returns the fit that it went by.

        A challenger models only its own probes, since better rows would draw it to their basin.
        """
        state = self._state
        self._set_metric(state.metric.at_least(domain.least_deviations))
        state.convert(dataset.unit)
        known, arrived = state.seen, state.take(dataset.X)
        fit = self._fit(dataset, state.own if is_challenger else None)
        state.hyperparameters, whole = fit.hyperparameters, rank_by_model(fit)
        ranking = whole.among(domain.within_reach(dataset.X))
        if 0 < len(ranking) < len(whole) and domain.within_reach(dataset.X[:known]).all():
            self._restart(dataset.X[ranking.rows[0]], dataset)  # Pins have come to stay.
            return fit, whole
        # The rows that the model speaks for. A better one elsewhere is another basin's.
        basin = ranking.at(np.flatnonzero(fit.distances[ranking.rows] < c.BASIN))
        if len(basin) and basin.rows[0] >= known and basin.rows[0] not in state.own:
            # Another's find is no progress of its own.
            state.shift(min(basin.means[0, 0] - state.level, 0) if state.level < math.inf else 0)
        if arrived:
            self._advance(fit, basin, domain, arrived)
        if not is_challenger and len(ranking) and not ranking.near[0]:
            self._follow(fit, ranking)
        return fit, whole

    def _advance(self, fit: LocalFit, basin: Ranking, domain: Domain, arrived: int) -> None:
        """Step, and then take the width and the shape that the fit calls for."""
        state, sweeps = self._state, min(1, arrived / self._state.sweep)
        before, centre = state.centre, step(fit, domain, state.centre, sweeps)
        level = float(basin.means[0, 0]) if len(basin) else None
        path, progress = state.record_step(centre, level, arrived, fit)
        draws = directions(state.seed, state.probed, min(len(centre), c.LEAST_NEAR), centre)
        offsets = fit.metric.spread(draws) * (domain.steps == 0)
        growth = geometry.growth(fit, centre, path, offsets, is_paying=progress > c.PAYING)
        state.dip = row = self._dip(fit, basin, before)
        if row >= 0:
            state.centre = state.anchor = fit.dataset.X[row]
            # A new low is no miss, and under noise the misfit has already had its say.
            is_miss = row < len(fit.dataset) - arrived and fit.dataset.noise_free[0]
            state.dip, growth = (row, -1.0) if is_miss else (-1, min(growth, 0))
        change = state.record_growth(growth, sweeps)
        self._set_metric(geometry.reshaped(fit, centre, sweeps).scaled(math.exp(change)))
        values = fit.dataset.objective.means[fit.rows[fit.is_recent]]
        is_rounding = (
            np.ptp(values) <= 1e-12 * abs(state.level) < np.inf and not fit.dataset.limited
        )
        if is_rounding or (progress < c.PAYING and state.metric.lengths.min() < 10 * NARROWEST):
            state.progress = 0.0

    def _dip(self, fit: LocalFit, ranking: Ranking, centre: Tensor) -> int:
        """The best row, if it lies far below what the model makes of it or of the last centre.

        It stays a dip until a probe beats it. Without one, this is -1.
        """
        state = self._state
        if state.age < state.sweep or not len(ranking):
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
            * (0.5 + c.HORIZON * state.progress)
        )
        is_deep = modelled - value > max(c.HORIZON * state.gain, luck)
        return row if (is_deep or row == state.dip) and ranking.feasibility[0] > 0.5 else -1

    def _follow(self, fit: LocalFit, ranking: Ranking) -> None:
        """Move to the best point, which lies elsewhere, unless the next sweep would beat it."""
        state = self._state
        level = ranking.means[ranking.near, 0][:1].min(initial=np.inf)
        is_lower = ranking.means[0, 0] + ranking.sems[0, 0] < level - state.gain
        is_stuck = state.progress < c.PAYING and not (ranking.feasibility[ranking.near] > 0.5).any()
        if state.age < min(state.sweep, c.CENTRE_EVERY) or ranking.feasibility[0] < 0.5:
            return
        if is_stuck or (is_lower and fit.distances[ranking.rows[0]] > c.BASIN):
            self._restart(fit.dataset.X[ranking.rows[0]], fit.dataset)

    def _restart(self, centre: Tensor, dataset: Dataset) -> None:
        metric = self._state.metric
        metric = metric.scaled(c.FIRST_WIDTH / 3 / float(metric.lengths.min()))
        self._state.move(centre, start.narrowed_to_data(metric, centre, dataset))

    def _set_metric(self, metric: Metric) -> None:
        state = self._state
        if state.hyperparameters is not None and metric is not state.metric:
            logs = rescaled(state.hyperparameters[0], geometry.log_ratio(metric, state.metric))
            state.hyperparameters = state.hyperparameters._replace(log_variances=logs)
        state.metric = metric

    def _consider(self, shape: Metric, dataset: Dataset) -> None:
        """Take another's view of which directions matter, if it predicts the rows far better."""
        state = self._state
        metric = geometry.matched(shape, state.metric)
        # A region learns a mild shape better by itself, and without own probes nothing is proved.
        is_mild = min(metric.dimension, state.metric.dimension) > len(state.centre) / 3
        if is_mild or state.probed < c.RECENT:
            return
        fits = [self._fit(dataset), LocalFit(dataset, state.centre, metric, None)]
        rows = np.intersect1d(fits[0].rows, fits[1].rows)
        ours, theirs = (fit.log_predictive(rows) for fit in fits)
        if theirs > ours + c.EVIDENCE * math.log(len(state.centre) + 1):
            state.move(state.centre, metric)
