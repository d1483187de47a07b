"""`MamBO`: the loop, driven by the caller."""

import hashlib
import os
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch

from botorch_mambo._arguments import check_choice, check_count
from botorch_mambo._limits import check_size
from botorch_mambo._random import derive_seed
from botorch_mambo.acquisition._acquisitions import Acquisition
from botorch_mambo.acquisition._allocation import Allocation
from botorch_mambo.loop import _inputs
from botorch_mambo.loop._ledger import ADDED, Call, Ledger, Order
from botorch_mambo.loop._options import Options
from botorch_mambo.loop._planner import Planner
from botorch_mambo.loop._report import report
from botorch_mambo.loop._result import Result
from botorch_mambo.loop._space import Space
from botorch_mambo.loop._storage import RunFile

_SIGNS = {"minimize": 1, "maximize": -1}


@dataclass(frozen=True, eq=False)
class Request:
    """Call the objective `replications` times at `x`. `seeds` has one for each call, if wanted."""

    id: int
    x: Any
    replications: int
    seeds: tuple[int, ...]


class MamBO:
    """Asks for evaluations and is told their values. Options left at `None` come from the preset.

    Args:
        bounds: A `2 x d` tensor or array, or a list of `(low, high)` tuples. Equal ends fix an
            input. Points have the dtype and device of a tensor; otherwise they are arrays.
        direction: `"minimize"` or `"maximize"`.
        seed: Fixes every random choice.
        preset: `"adaptive"` or `"paper"`.
        storage: An SQLite file that keeps the run, and resumes it if it exists.
        budget: The calls to ask for in all. Given this, the last calls choose and measure the
            best point, and `ask` then returns nothing.
        integer: The positions of inputs that take whole numbers.
        log_scale: The positions of inputs to search on a logarithmic scale.
        x0: A point, or several, to evaluate first.
        initial_points: The size of the starting design.
        replications: The least number of calls at a new point, the paper's `r_min`.
        floor: With `N` points, each gets at least `floor * log(N)²` calls.
        acquisition: `"log_ei"`, `"ei"`, `"ucb"`, `"thompson"` or a function.
        allocation: `"ocba"`, `"equal"`, a function, or `None` for the floor alone.
        refit_every: The calls between refits. By default it grows with the data.
        model_options: Keyword-only options of `AggregatedEmbeddedGP`.
    """

    def __init__(
        self,
        bounds: Any,
        direction: str = "minimize",
        seed: int | None = None,
        preset: str = "adaptive",
        storage: str | os.PathLike[str] | None = None,
        *,
        budget: int | None = None,
        integer: Sequence[int] = (),
        log_scale: Sequence[int] = (),
        x0: Any = None,
        initial_points: int | None = None,
        replications: int | None = None,
        floor: float | None = None,
        acquisition: str | Acquisition = "log_ei",
        allocation: str | Allocation | None = "ocba",
        refit_every: int | None = None,
        model_options: Mapping[str, Any] | None = None,
    ) -> None:
        check_choice("direction", direction, _SIGNS)
        if seed is not None:
            check_count("seed", seed, 0)
        self._space = space = Space(bounds, integer, log_scale)
        options = Options.of(
            preset, budget, replications, floor, acquisition, allocation, refit_every, model_options
        )
        starts = np.empty((0, space.dim)) if x0 is None else _inputs.read_points("x0", x0, space)
        if not space.contains(starts).all():
            raise ValueError("`x0` must lie inside `bounds`, with whole numbers where `integer`.")
        design_size = options.design_size(initial_points, int(space.free.sum()), len(starts))
        check_size("budget", budget or design_size, space.dim, space.like)
        fixed: dict[str, Any] = space.description() | {"direction": direction, "preset": preset}
        fixed |= {} if seed is None else {"seed": int(seed)}
        self._settings: dict[str, Any] = {"seed": secrets.randbits(32)} | fixed
        self._settings |= {"initial_points": design_size, "x0": starts.tolist(), "added": []}
        self._ledger = Ledger(_SIGNS[direction])
        self._file = None if storage is None else RunFile(storage)
        try:
            self._start(options, fixed)
        except BaseException:
            if self._file is not None:
                self._file.close()
            raise

    def _start(self, options: Options, fixed: dict[str, Any]) -> None:
        """Take up the stored run if there is one, which must agree with the `fixed` settings."""
        arrays = None
        if self._file is not None and (stored := self._file.read_settings()) is not None:
            for name, value in fixed.items():
                if stored[name] != value:
                    shown = "" if name == "bounds" else f" ({stored[name]!r})"
                    raise self._file.error(
                        f"holds a run with other `{name}`{shown}. Match it, or choose another path"
                    )
            self._settings, self._ledger = stored, self._file.read_ledger(self._ledger.sign)
            arrays = self._file.read_model()
        else:
            stored = None
        settings = self._settings
        starts = np.array(settings["x0"]).reshape(-1, self._space.dim)
        self._planner = Planner(
            self._ledger, self._space, options, settings["seed"], settings["initial_points"], starts
        )
        if arrays is not None:
            self._planner.surrogate.restore(arrays)
        self._saved_fit, self._settings_saved = self._planner.surrogate.fit, stored is not None
        self._unissued = list(self._ledger.open_slots)
        self._earlier_additions = list(settings["added"])
        self._save()

    def _save(self) -> None:
        if self._file is not None:
            fit = self._planner.surrogate.fit
            model = None if fit is None or fit is self._saved_fit else fit.to_arrays()
            self._file.write(self._ledger, None if self._settings_saved else self._settings, model)
            self._saved_fit, self._settings_saved = fit, True

    def add(self, X: Any, Y: Any) -> None:
        """Add earlier data, which does not count against `budget`.

        A script that resumes a stored run may repeat its calls of `add`; data is taken once.

        Args:
            X: `n x d` points. Those outside the bounds inform the model but are never returned.
            Y: `n` values, or `n` rows of replications, which may differ in length.
        """
        ledger = self._ledger
        points = _inputs.read_points("X", X, self._space, held=len(ledger.points))
        rows = _inputs.read_replications(Y, len(points))
        digest = hashlib.sha256(points.tobytes() + np.concatenate(rows).tobytes()).hexdigest()
        if digest in self._earlier_additions:
            self._earlier_additions.remove(digest)
            return
        for x, values in zip(points, rows, strict=True):
            order = ledger.place(Order(ledger.number(x), len(values), ADDED))
            for slot, value in enumerate(values.tolist()):
                ledger.record(Call(order, slot, ledger.sign * value))
        self._settings["added"].append(digest)
        self._settings_saved = False
        self._save()

    def ask(self, q: int = 1) -> list[Request]:
        """Requests for `q` new points, then for any replications that are due.

        After a resume, the first call returns the unanswered requests instead.
        """
        check_count("q", q, 1)
        ledger = self._ledger
        check_size("q", len(ledger.points) + q, self._space.dim, self._space.like)
        self._unissued = [i for i in self._unissued if i in ledger.open_slots]
        if not self._unissued:
            with torch.no_grad():
                steps, ranking = self._planner.plan(int(q))
            best = ranking.best if ranking else (np.nan, np.nan)
            self._unissued = [
                ledger.place(Order(ledger.number(x), replications, stage, *best))
                for x, replications, stage in steps
            ]
        self._save()
        issued, self._unissued = self._unissued, []
        return [self._request(i) for i in issued]

    @property
    def pending(self) -> list[Request]:
        """The requests that still lack values, with the replications they lack."""
        return [self._request(i) for i in self._ledger.open_slots]

    def _request(self, identifier: int) -> Request:
        slots, seed = self._ledger.open_slots[identifier], self._planner.seed
        x = self._ledger.points[self._ledger.orders[identifier].point]
        # Consecutive seeds cannot collide within a request; 31 bits suit every library.
        first = derive_seed(seed, 3, identifier)
        seeds = tuple((first + slot) % 2**31 for slot in slots)
        return Request(identifier, self._space.for_user(x), len(slots), seeds)

    def tell(self, request: Request | int, values: Any) -> None:
        """Record some or all of a request's values. NaN, infinity and `None` are failed calls."""
        identifier = request.id if isinstance(request, Request) else request
        known = isinstance(identifier, Integral) and not isinstance(identifier, bool)
        if not (known and 0 <= identifier < len(self._ledger.orders)):
            raise ValueError(f"`request` {identifier!r} is unknown; pass one that `ask` returned.")
        slots = self._ledger.open_slots.get(identifier)
        if slots is None:
            raise ValueError(f"`request` {identifier} is already answered; use `add` for more.")
        numbers = _inputs.read_values(values)
        if not 0 < len(numbers) <= len(slots):
            raise ValueError(
                f"`values` has {len(numbers)} numbers; this request takes 1 to {len(slots)}."
            )
        self._record(int(identifier), dict(zip(slots, numbers, strict=False)))

    def _record(self, identifier: int, values: Mapping[int, float]) -> None:
        for slot, value in values.items():
            self._ledger.record(Call(identifier, slot, self._ledger.sign * value))
        self._save()

    def result(self) -> Result:
        """The best point so far. Asking for it does not change the run."""
        with torch.no_grad():
            return report(self._planner)

    def close(self) -> None:
        """Write anything outstanding and release the storage file. `result` still works."""
        if self._file is not None and not self._file.closed:
            self._save()
            self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
