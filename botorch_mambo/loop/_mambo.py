"""`MamBO`: the loop, driven by the caller."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

from botorch_mambo._arguments import check_count
from botorch_mambo._readers.outcomes import read_told
from botorch_mambo.acquisition._acquisitions import Acquisition
from botorch_mambo.acquisition._allocation import Allocation
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._results.result import Result
from botorch_mambo.loop._run import Run
from botorch_mambo.loop._storage.run_file import resolve
from botorch_mambo.loop._storage.store import Storage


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
        bounds: A dict from names to `(low, high)` or a `Choice`, a list of `(low, high)` tuples,
            or a `2 x d` tensor or array. Equal ends fix an input. Points are dicts for a dict,
            have the dtype and device of a tensor, and otherwise are arrays.
        direction: `"minimize"` or `"maximize"`.
        seed: Fixes every random choice.
        preset: `"adaptive"` or `"paper"`.
        storage: An SQLite file that keeps the run, and resumes it if it exists.
        budget: The calls to ask for in all. Given this, the last calls choose and measure the
            best point, and `ask` then returns nothing.
        integer: The names or positions of inputs that take whole numbers.
        log_scale: The names or positions of inputs to search on a logarithmic scale.
        constraints: SciPy's `LinearConstraint`s and `NonlinearConstraint`s, with the inputs in
            the order of `bounds`. No point outside them is asked for.
        metric: The key to optimise, if calls give dicts.
        limits: `(low, high)` for the means of other keys, with `None` for an open end.
        common_seeds: Give different points the same seeds.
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
        integer: Sequence[int | str] = (),
        log_scale: Sequence[int | str] = (),
        constraints: Any = (),
        metric: str | None = None,
        limits: Mapping[str, tuple[float | None, float | None]] | None = None,
        common_seeds: bool = False,
        x0: Any = None,
        initial_points: int | None = None,
        replications: int | None = None,
        floor: float | None = None,
        acquisition: str | Acquisition = "log_ei",
        allocation: str | Allocation | None = "ocba",
        refit_every: int | None = None,
        model_options: Mapping[str, Any] | None = None,
    ) -> None:
        options = dict(locals())
        del options["self"], options["storage"]
        config = Config.read(**options)
        file = None if storage is None else Storage(resolve(storage))
        try:
            self._run = Run(config, file, None if file is None else file.read())
        except BaseException:
            if file is not None:
                file.close()
            raise

    def add(self, X: Any, Y: Any = None) -> None:
        """Add earlier data, which does not count against `budget`.

        A script that resumes a stored run may add its data again; each value is taken once.

        Args:
            X: `n x d` points, a data frame or dicts with the inputs by name, or a run's `history`.
                Points outside the space inform the model but are never returned.
            Y: `n` outcomes, `n` lists of replications, or the name of a column of `X`. By default
                that column is `metric`, or `value`. A missing value is a failed call.
        """
        self._run.add(X, Y)

    def ask(self, q: int = 1) -> list[Request]:
        """Requests for `q` new points, then for any replications that are due.

        After a resume, the first call returns the unanswered requests instead.
        """
        check_count("q", q, 1)
        return [self._request(i) for i in self._run.ask(int(q))]

    @property
    def pending(self) -> list[Request]:
        """The requests that still lack values, with the replications they lack."""
        return [self._request(i) for i in self._run.ledger.open_slots]

    def _request(self, identifier: int) -> Request:
        ledger = self._run.ledger
        x = self._run.space.box.for_user(ledger.points[ledger.orders[identifier].point])
        seeds = tuple(ledger.seed_of(identifier, slot) for slot in ledger.open_slots[identifier])
        return Request(identifier, x, len(seeds), seeds)

    def tell(self, request: Request | int, values: Any) -> None:
        """Record one outcome of a request, or a list of some or all of them.

        An outcome is a number, `(mean, sem)` or a dict of those. NaN, infinity and missing values
        are failed calls.
        """
        ledger = self._run.ledger
        identifier = request.id if isinstance(request, Request) else request
        known = isinstance(identifier, Integral) and not isinstance(identifier, bool)
        if not (known and 0 <= identifier < len(ledger.orders)):
            raise ValueError(f"`request` {identifier!r} is unknown; pass one that `ask` returned.")
        slots = ledger.open_slots.get(identifier)
        if slots is None:
            raise ValueError(f"`request` {identifier} is already answered; use `add` for more.")
        outcomes = read_told(values, self._run.goal, len(slots), ledger.has_sems)
        self._run.record(int(identifier), zip(list(slots), outcomes, strict=False))

    def result(self) -> Result:
        """The best point so far. Asking for it does not change the run."""
        return self._run.result()

    def close(self) -> None:
        """Write anything outstanding and release the storage file. `result` still works."""
        self._run.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class OpenLoop(MamBO):
    """A loop that shows its run, for the package's own drivers."""

    @property
    def run(self) -> Run:
        return self._run
