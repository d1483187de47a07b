"""The loop's options, checked in one place."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch

from botorch_mambo._arguments import check_choice, check_count
from botorch_mambo._limits import MAX_ROWS
from botorch_mambo.acquisition._acquisitions import ACQUISITIONS, Acquisition
from botorch_mambo.acquisition._allocation import ALLOCATIONS, Allocation
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._view import PRESETS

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


@dataclass(frozen=True)
class Options:
    preset: str
    budget: int | None
    replications: int
    floor: float
    acquisition: Acquisition
    allocation: Allocation | None
    refit_every: int | None
    model_options: dict[str, Any]

    @classmethod
    def of(
        cls,
        preset: str,
        budget: int | None,
        replications: int | None,
        floor: float | None,
        acquisition: str | Acquisition,
        allocation: str | Allocation | None,
        refit_every: int | None,
        model_options: Mapping[str, Any] | None,
    ) -> "Options":
        check_choice("preset", preset, PRESETS)
        paper = preset == "paper"
        replications = (3 if paper else 1) if replications is None else replications
        check_count("replications", replications, 1)
        floor = 0.1 * paper if floor is None else floor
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
        model_options = dict(model_options or {})
        for name in model_options:
            check_choice("model_options", name, _MODEL_OPTIONS)
        # The model checks its own options; let it do so before any call is spent.
        probe = torch.eye(2, dtype=torch.double, device="cpu")
        plain = {name: value for name, value in model_options.items() if _is_plain(value)}
        AggregatedEmbeddedGP(probe, probe[:, :1], preset=preset, seed=0, **plain)
        return cls(
            preset,
            None if budget is None else int(budget),
            int(replications),
            float(floor),
            ACQUISITIONS[acquisition] if isinstance(acquisition, str) else acquisition,
            ALLOCATIONS[allocation] if isinstance(allocation, str) else allocation,
            refit_every,
            model_options,
        )

    @property
    def adaptive(self) -> bool:
        return self.preset == "adaptive"

    def design_size(self, wanted: int | None, d: int, starts: int) -> int:
        """The number of initial points, the user's `starts` among them."""
        affordable = math.inf if self.budget is None else self.budget // self.replications
        if wanted is None:
            usual = min(4 + 2 * d, 30) if self.adaptive else 20
            wanted = int(min(usual, max(2, affordable / 3)))
        check_count("initial_points", wanted, 2)
        if max(wanted, starts) > affordable:
            raise ValueError(
                f"`budget` is {self.budget}, too small for {max(wanted, starts)} initial points "
                f"with {self.replications} replications; raise it, or lower `initial_points`."
            )
        return int(max(wanted, starts))


def _is_plain(value: Any) -> bool:
    """Users' own functions may rely on the real number of inputs."""
    parts = value if isinstance(value, list | tuple) else [value]
    return not any(callable(part) or hasattr(part, "basis") for part in parts)
