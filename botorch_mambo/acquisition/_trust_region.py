"""`TrustRegion`: a region for a BoTorch script, in the script's own units."""

from collections.abc import Mapping
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo._arguments import check_count
from botorch_mambo._threads import own_threads
from botorch_mambo.acquisition._region import NEAR, start
from botorch_mambo.acquisition._region.calls import Calls
from botorch_mambo.acquisition._region.region import Region
from botorch_mambo.acquisition._settings import DEFAULTS
from botorch_mambo.models._local import LocalModel

FORMAT_VERSION = 1
_LEAST_BETWEEN_REPEATS = 24


class TrustRegion:
    """A local search that maximises a noisy function, for a BoTorch script.

    It probes about a centre, fits an exact GP with full curvature, and steps up that model. Its
    width and shape follow the model. `minimize` and `MamBO` search in the same way.

    Args:
        bounds: A `2 x d` tensor. Points and the model follow its dtype and device.
        center: A point to start from. By default the best one given before the first `propose`, or
            else the middle of the box.
        seed: Fixes every random choice.

    Raises:
        TypeError: If `bounds` or `center` is no tensor.
        ValueError: If they have the wrong shape, or `center` lies outside `bounds`.
        InputDataError: If there are more than 100,000 inputs.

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
        self._region = Region.at(centre, start.first_metric(centre, DEFAULTS), int(seed), DEFAULTS)
        self._is_placed, self._repeats = center is not None, 0
        self._model: Model | None = None

    @torch.no_grad()
    def propose(self, q: int = 1) -> Tensor:
        """Points to evaluate next. Earlier ones may still be pending.

        Unless `Yvar` is given, a few are repeats, which measure the noise. While every call
        has failed, the points spread over the whole box.

        Args:
            q: The number of points.

        Returns:
            A `q x d` tensor inside the bounds of the box.

        Raises:
            InputDataError: If `q` more rows would pass the size limits, or the device's memory.
        """
        check_count("q", q, 1)
        calls, region = self._calls, self._region
        calls.check_room("q", int(q))
        generator = _random.make_generator(region.seed, region.asked)
        if len(calls.X) >= region.sweep and not self._has_values:
            # Every call has failed, so look anywhere, and start from the first one that works.
            region.asked, self._is_placed = region.asked + int(q), False
            return calls.from_unit(_random.uniform(generator, calls.X, int(q), len(region.centre)))
        repeats = calls.X[:0]
        if self._is_repeat_due():
            nearest = region.metric.squared_norms(calls.to_unit(calls.X) - region.centre).argmin()
            repeats, self._repeats = calls.X[nearest, None].clamp(*calls.bounds), self._repeats + 1
        points = region.propose(int(q) - len(repeats), calls.domain(region.pending), generator)
        self._is_placed = True
        return torch.cat([calls.from_unit(points), repeats.to(calls.bounds)])

    def _is_repeat_due(self) -> bool:
        """Two equal repeats show that there is no noise. Otherwise about one a sweep tracks it."""
        if not self._has_values or not self._calls.Yvar.isnan().all():
            return False
        dataset = self._calls.dataset
        wanted = 2 + dataset.calls / max(self._region.sweep, _LEAST_BETWEEN_REPEATS)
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
            InputDataError: If the rows would pass the size limits, or the device's memory.
        """
        self._calls, self._model = self._calls.extended(X, Y, Yvar), None
        if not self._has_values:
            return
        dataset, region = self._calls.dataset, self._region
        if not self._is_placed:
            centre = dataset.X[start.best_row(dataset)]
            self._region = Region.starting(centre, dataset, region.seed)
        with own_threads(X.device):
            self._region.update(dataset, self._calls.domain(region.pending))

    @property
    def center(self) -> Tensor:
        """The best guess of the optimum, a tensor of `d` values. It may not have been evaluated."""
        return self._calls.from_unit(self._region.centre)

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` box about `center` in which `model` is informed, for `optimize_acqf`."""
        centre, reach = self._region.centre, NEAR * self._region.metric.deviations
        return self._calls.from_unit(torch.stack([centre - reach, centre + reach]).clamp(0, 1))

    @property
    def model(self) -> Model:
        """The local GP, as a BoTorch `Model` in the units of `X` and `Y`."""
        if not self._has_values:
            raise RuntimeError("There is no `model` yet; call `update` with a finite value first.")
        if self._model is None:
            dataset, calls = self._calls.dataset, self._calls
            with torch.no_grad():
                fit = self._region.fit(dataset)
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
        return {key: each.clone() for key, each in (entries | self._region.to_tensors()).items()}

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
        self._region, self._model = Region.from_tensors(state_dict, bounds.device, DEFAULTS), None
        self._is_placed, self._repeats = state_dict["format"][1:].tolist()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._calls.bounds,), self.state_dict()

    __setstate__ = load_state_dict
