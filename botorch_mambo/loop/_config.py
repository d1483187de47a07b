"""The problem and the options of a run, checked once and then read by every part of the loop."""

import math
import secrets
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch

from botorch_mambo._arguments import check_choice, check_count, read_flag
from botorch_mambo._limits import MAX_ROWS, check_size
from botorch_mambo._readers.bounds import read_box
from botorch_mambo._readers.objectives import SIGNS
from botorch_mambo._readers.outcomes import Goal
from botorch_mambo._readers.placement import read_initial_step, read_starts
from botorch_mambo._space.space import Space
from botorch_mambo.acquisition._acquisitions import ACQUISITIONS, Acquisition
from botorch_mambo.acquisition._allocation import ALLOCATIONS, Allocation
from botorch_mambo.acquisition._settings import DEFAULTS, SearchSettings
from botorch_mambo.loop._presets import PRESETS
from botorch_mambo.models import AggregatedEmbeddedGP

_MODEL_OPTIONS = (
    "embedding",
    "partition",
    "weighting",
    "kernel",
    "mean",
    "num_submodels",
    "embedding_dim",
    "max_rows",
)
_LEAST_POINTS = 4


class Config:
    """The options are those of `MamBO`, with the preset's values in place of `None`.

    Attributes:
        seed: Drawn afresh if none was given; `has_own_seed` says which.
        starts: The points of `x0`, `n x d`.
        initial_step: How far to look from the first start, for each column of the unit cube: a
            width of at most 1, or NaN where none was given. `None` without the option.
        settings: Those of the search. Only a benchmark changes them, and they are not stored.
        checks_staleness: Whether a repeat is comparable with an old call, and so can refute it.
        design_size: The number of initial points, the `starts` among them.
        changeable: The options that may differ when a run is resumed, as they were given.
    """

    budget: int | None
    tolerance: float | None
    deterministic: bool
    replications: int
    floor: float
    acquisition: Acquisition
    allocation: Allocation | None
    refit_every: int | None
    model_options: dict[str, Any]

    def __init__(
        self,
        space: Space,
        goal: Goal,
        direction: str = "minimize",
        seed: int | None = None,
        preset: str = "adaptive",
        *,
        starts: np.ndarray | None = None,
        initial_step: Any = None,
        initial_points: int | None = None,
        common_seeds: bool = False,
        settings: SearchSettings = DEFAULTS,
        checks_staleness: bool = True,
        **changeable: Any,
    ) -> None:
        check_choice("direction", direction, SIGNS)
        check_choice("preset", preset, PRESETS)
        if seed is not None:
            check_count("seed", seed, 0)
        self.space, self.goal, self.direction, self.preset = space, goal, direction, PRESETS[preset]
        self.settings, self.checks_staleness = settings, checks_staleness
        self.has_own_seed = seed is not None
        self.seed = secrets.randbits(32) if seed is None else int(seed)
        self.common_seeds = read_flag("common_seeds", common_seeds)
        self.starts = np.empty((0, space.dim)) if starts is None else starts
        self.initial_step = read_initial_step(initial_step, self.starts, space)
        self.changeable = changeable
        self._take_changeable(**changeable)
        self.initial_points, self.design_size = initial_points, self._design_size(initial_points)
        check_size("budget", self.budget or self.design_size, space.dim, space.like)

    @classmethod
    def read(
        cls,
        bounds: Any,
        *,
        integer: Any,
        log_scale: Any,
        step: Any,
        device: Any,
        constraints: Any,
        metric: str | None,
        limits: Mapping[str, Any] | None,
        objectives: Mapping[str, str] | None,
        reference: Mapping[str, float | None] | None,
        direction: str,
        x0: Any,
        **options: Any,
    ) -> "Config":
        """From the arguments of `MamBO`, in the forms that users write."""
        space = Space(read_box(bounds, integer, log_scale, step, device, x0), constraints)
        goal = Goal.of(metric, limits, objectives, reference)
        if goal.objectives and direction != "minimize":
            raise ValueError("`objectives` gives each one's direction; drop `direction`.")
        direction = next(iter(goal.objectives.values()), direction)
        return cls(space, goal, direction, starts=read_starts(x0, space), **options)

    def _take_changeable(
        self,
        budget: int | None = None,
        deterministic: bool = False,
        replications: int | None = None,
        floor: float | None = None,
        acquisition: str | Acquisition = "log_ei",
        allocation: str | Allocation | None = "ocba",
        refit_every: int | None = None,
        model_options: Mapping[str, Any] | None = None,
        tolerance: float | None = None,
    ) -> None:
        self.tolerance = _read_tolerance(tolerance)
        self.deterministic = read_flag("deterministic", deterministic)
        if self.deterministic:
            _refuse_repeats(replications, floor, allocation)
            replications, floor, allocation = 1, 0, None
        replications = self.preset.replications if replications is None else replications
        check_count("replications", replications, 1)
        floor = self.preset.floor if floor is None else floor
        if not isinstance(floor, Real) or not 0 <= floor < math.inf:
            raise ValueError(f"`floor` is {floor!r}; pass a number, zero or more.")
        if budget is not None:
            check_count("budget", budget, _LEAST_POINTS * replications)
            if budget > MAX_ROWS:
                raise ValueError(f"`budget` is {budget:,}; the limit is {MAX_ROWS:,}.")
        if refit_every is not None:
            check_count("refit_every", refit_every, 1)
        check_choice("acquisition", acquisition, ACQUISITIONS, custom=True)
        if allocation is not None:
            check_choice("allocation", allocation, ALLOCATIONS, custom=True)
        self.budget = None if budget is None else int(budget)
        self.replications, self.floor = int(replications), float(floor)
        self.refit_every = refit_every
        self.acquisition = (
            ACQUISITIONS[acquisition] if isinstance(acquisition, str) else acquisition
        )
        self.allocation = ALLOCATIONS[allocation] if isinstance(allocation, str) else allocation
        self.model_options = _checked_model_options(model_options, self.preset.name)

    def _design_size(self, wanted: int | None) -> int:
        affordable = math.inf if self.budget is None else self.budget // self.replications
        if wanted is None:
            usual = self.preset.initial_points(int(self.space.box.free.sum()))
            wanted = int(min(usual, max(2, affordable / 3)))
        check_count("initial_points", wanted, 2)
        if (size := int(max(wanted, len(self.starts)))) > affordable:
            raise ValueError(
                f"`budget` is {self.budget}, too small for {size} initial points "
                f"with {self.replications} replications; raise it, or lower `initial_points`."
            )
        return size


def _read_tolerance(tolerance: Any) -> float | None:
    if tolerance is None:
        return None
    is_number = isinstance(tolerance, Real) and not isinstance(tolerance, bool)
    if not (is_number and 0 < float(tolerance) < math.inf):
        raise ValueError(
            f"`tolerance` is {tolerance!r}; pass one number above zero, in the units of the "
            "objective or, for several objectives, of the hypervolume."
        )
    return float(tolerance)


def _refuse_repeats(replications: Any, floor: Any, allocation: Any) -> None:
    repeating = {
        "replications": replications not in (None, 1),
        "floor": floor not in (None, 0),
        "allocation": allocation not in (None, "ocba"),
    }
    for name, repeats in repeating.items():
        if repeats:
            raise ValueError(f"`deterministic` repeats no call, and `{name}` asks to; drop one.")


def _checked_model_options(given: Mapping[str, Any] | None, preset: str) -> dict[str, Any]:
    options = dict(given or {})
    for name in options:
        check_choice("model_options", name, _MODEL_OPTIONS)
    # The model checks its own options; let it do so before any call is spent.
    probe = torch.eye(2, dtype=torch.double, device="cpu")
    plain = {name: value for name, value in options.items() if _is_plain(value)}
    AggregatedEmbeddedGP(probe, probe[:, :1], preset=preset, seed=0, **plain)
    return options


def _is_plain(value: Any) -> bool:
    """Users' own functions may rely on the real number of inputs."""
    parts = value if isinstance(value, list | tuple) else [value]
    return not any(callable(part) or hasattr(part, "basis") for part in parts)
