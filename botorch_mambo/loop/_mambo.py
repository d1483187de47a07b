"""`MamBO`: the loop, driven by the caller."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import torch

from botorch_mambo import _old_pickles
from botorch_mambo._arguments import check_count, suggests_keywords
from botorch_mambo._readers.earlier_data import as_arguments
from botorch_mambo._readers.inputs import Lengths
from botorch_mambo._readers.placement import read_pins
from botorch_mambo._readers.told import read_told
from botorch_mambo._versioned import State, Versioned
from botorch_mambo.acquisition._acquisitions import Acquisition
from botorch_mambo.acquisition._allocation import Allocation
from botorch_mambo.acquisition._settings import DEFAULTS, SearchSettings
from botorch_mambo.loop._config import Config
from botorch_mambo.loop._pickling import run_from, run_state
from botorch_mambo.loop._results.result import Result
from botorch_mambo.loop._run import Run
from botorch_mambo.loop._storage.run_file import resolve
from botorch_mambo.loop._storage.store import Storage


@dataclass(frozen=True, eq=False)
class Request(Versioned):
    """Calls of the objective that `MamBO.ask` wants made at one point.

    Args:
        id: The number by which `tell` knows it.
        x: The point, as a dict, a tensor or an array.
        replications: How many calls to make there.
        seeds: One for each call, for an objective that takes a seed.
    """

    id: int
    x: Any
    replications: int
    seeds: tuple[int, ...]


class MamBO(Versioned):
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
        integer: The inputs that take whole numbers: names, positions, or a flag for each input.
        log_scale: The inputs to search on a logarithmic scale, given in the same ways.
        step: The distance between an input's values, counted from its lower bound: a dict by name
            or position, a list with `None` for continuous inputs, or one number for all.
        constraints: SciPy's `LinearConstraint`s, `NonlinearConstraint`s or dicts, with the inputs
            in the order of `bounds`. No point outside them is evaluated.
        metric: The key to optimise, if calls give dicts.
        objectives: In place of `metric` and `direction`, 2 to 4 keys with `"minimize"` or
            `"maximize"` for each. The loop then seeks their Pareto front, as `pareto` does.
        reference: The worst value of interest of each objective; inferred if left out.
        limits: Outcome constraints: `(low, high)` for the means of other keys, with `None` for an
            open end.
        common_seeds: Give different points the same seeds, as common random numbers.
        deterministic: The objective has no noise, so no call is repeated and `sem` is 0.
        data: Earlier data, as `MamBO.add` takes it: `X`, or the tuple `(X, Y)`.
        x0: A point, or several, to evaluate first.
        initial_step: How far from `x0` to look at first, in the inputs' units and the forms of
            `step`.
        initial_points: The size of the starting design.
        replications: The least number of calls at a new point, the paper's `r_min`.
        floor: With `N` points, each gets at least `floor * log(N)²` calls.
        acquisition: `"log_ei"`, `"ei"`, `"ucb"`, `"thompson"` or a function.
        allocation: `"ocba"`, `"equal"`, a function, or `None` for the floor alone.
        refit_every: The calls between refits. By default it grows with the data.
        model_options: Keyword-only options of `AggregatedEmbeddedGP`.
        device: Where the models compute; by default that of a tensor `bounds`, or the CPU.

    Raises:
        ValueError: If an argument is wrong or could be read two ways. The message names the fix.
        StorageError: If `storage` is in use, damaged, or holds another problem.

    Example:
        >>> loop = MamBO({"dose": (0, 3), "hours": (1, 8)}, seed=0, budget=12)
        >>> while requests := loop.ask():
        ...     for request in requests:
        ...         loss = (request.x["dose"] - 1) ** 2 + request.x["hours"]
        ...         loop.tell(request, [loss] * request.replications)
        >>> loop.result().n_evaluations
        12
    """

    _further_options: Mapping[str, Any] = {}  # `OpenLoop` takes options that users cannot pass.

    @suggests_keywords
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
        step: Lengths | None = None,
        constraints: Any = (),
        metric: str | None = None,
        objectives: Mapping[str, str] | None = None,
        reference: Mapping[str, float | None] | None = None,
        limits: Mapping[str, tuple[float | None, float | None]] | None = None,
        common_seeds: bool = False,
        deterministic: bool = False,
        data: Any = None,
        x0: Any = None,
        initial_step: Lengths | None = None,
        initial_points: int | None = None,
        replications: int | None = None,
        floor: float | None = None,
        acquisition: str | Acquisition = "log_ei",
        allocation: str | Allocation | None = "ocba",
        refit_every: int | None = None,
        model_options: Mapping[str, Any] | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        options = dict(locals())
        del options["self"], options["storage"], options["data"]
        config = Config.read(**options, **self._further_options)
        file = None if storage is None else Storage(resolve(storage))
        try:
            self._run = Run(config, file, None if file is None else file.read())
            if data is not None:
                self._run.add(*as_arguments(data))
        except BaseException:
            if file is not None:
                file.close()
            raise

    def add(self, X: Any, Y: Any = None) -> None:
        """Add earlier data, which does not count against `budget`.

        A script that resumes a stored run may add its data again; each value is taken once.

        Args:
            X: `n x d` points, a data frame or dicts with the inputs by name, a run's `history`,
                or Optuna's `trials_dataframe()`. Points outside the space inform the model but
                are never returned.
            Y: `n` outcomes, `n` lists of replications, or the name of a column of `X`. By default
                that column is `metric`, or `value`. A missing value is a failed call.

        Raises:
            ValueError: If the data cannot be read, or could be read two ways. None is then added.

        Example:
            >>> loop = MamBO([(0, 10), (0, 10)], seed=0)
            >>> loop.add([[1, 2], [8, 8]], [[13.2, 12.9], [25.1]])
            >>> loop.result().x
            array([1., 2.])
        """
        self._run.add(X, Y)

    def ask(self, q: int = 1, *, fixed: Mapping[Any, Any] | None = None) -> list[Request]:
        """Ask which calls to make next.

        Args:
            q: The number of new points.
            fixed: Values of inputs that are given just now, by name or position. Every request
                returned has them, so replications elsewhere wait.

        Returns:
            Requests for `q` new points, then for any replications that are due. After a resume,
            the unanswered requests come first instead. The list is empty once `budget` is spent,
            the closing requests of `finish` are given, or a `deterministic` run has no untried
            point.

        Raises:
            ValueError: If `fixed` is outside `bounds`, or leaves no point within `constraints`.

        Example:
            >>> loop = MamBO({"heat": (20, 90), "humidity": (0, 1)}, seed=0)
            >>> [request.x["humidity"] for request in loop.ask(2, fixed={"humidity": 0.4})]
            [0.4, 0.4]
        """
        check_count("q", q, 1)
        pins = read_pins(fixed, self._run.space.box)
        return [self._request(i) for i in self._run.ask(int(q), pins)]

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

        Args:
            request: One that `ask` returned, or its `id`.
            values: An outcome is a number, `(mean, sem)` or a dict of those. NaN, infinity and
                missing values are failed calls.

        Raises:
            ValueError: If the request is unknown or answered, or `values` has too many outcomes or
                cannot be read. None is then recorded.

        Example:
            >>> loop = MamBO([(0, 1)], seed=0, replications=3)
            >>> (request,) = loop.ask()
            >>> loop.tell(request, [0.52, 0.49])
            >>> loop.pending[0].replications
            1
        """
        ledger = self._run.ledger
        identifier = request.id if isinstance(request, Request) else request
        known = isinstance(identifier, Integral) and not isinstance(identifier, bool)
        if not (known and 0 <= identifier < len(ledger.orders)):
            raise ValueError(f"`request` {identifier!r} is unknown; pass one that `ask` returned.")
        if isinstance(request, Request) and not self._is_own(request):
            raise ValueError(f"`request` {identifier} is another loop's; tell that, or use `add`.")
        slots = ledger.open_slots.get(identifier)
        if slots is None:
            raise ValueError(f"`request` {identifier} is already answered; use `add` for more.")
        outcomes = read_told(values, self._run.goal, len(slots), ledger.has_sems)
        self._run.record(int(identifier), zip(list(slots), outcomes, strict=False))

    def _is_own(self, request: Request) -> bool:
        ledger = self._run.ledger
        slots = range(ledger.orders[request.id].replications)
        return set(request.seeds) <= {ledger.seed_of(request.id, slot) for slot in slots}

    def finish(self) -> None:
        """End the search. Later asks give the requests that choose and measure the answer.

        After those, `ask` returns nothing. An objective without noise needs none, and the paper's
        preset has none. A stored run stays finished until it is opened with another `budget`, or
        by `minimize`.

        Example:
            >>> loop = MamBO([(0, 10)], seed=0)
            >>> loop.add([[1], [4], [8]], [[9.3, 8.8], [0.2, -0.1], [16.1, 15.7]])
            >>> loop.finish()
            >>> [(request.x, request.replications) for request in loop.ask()], loop.ask()
            ([(array([4.]), 4)], [])
        """
        self._run.finish()

    def result(self, *, fixed: Mapping[Any, Any] | None = None) -> Result:
        """Report on the run so far, without changing it.

        Args:
            fixed: Values of some inputs, as in `ask`. The result is then the best point that has
                them. If no call was made there, its `mean` and `sem` are a model's prediction.

        Returns:
            The best point, the estimate of its mean, and the history. With `objectives`, a
            `ParetoResult`.

        Raises:
            RuntimeError: If no point inside the space has a value yet.
            ValueError: If `fixed` is wrong as it would be for `ask`, or comes with `objectives`.

        Example:
            >>> loop = MamBO({"heat": (0, 1), "humidity": (0, 1)}, seed=0)
            >>> grid = [[i / 4, j / 4] for i in range(5) for j in range(5)]
            >>> loop.add(grid, [(heat - humidity) ** 2 for heat, humidity in grid])
            >>> round(loop.result(fixed={"humidity": 0.4}).x["heat"], 1)
            0.4
        """
        return self._run.result(read_pins(fixed, self._run.space.box))

    def close(self) -> None:
        """Write anything outstanding and release the storage file. `result` still works."""
        self._run.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @cached_property
    def _run(self) -> Run:
        """Unpickled on first use, since the user's functions may belong to what holds the loop."""
        run = run_from(vars(self)["_run_state"])
        del vars(self)["_run_state"]
        return run

    @staticmethod
    def _packed(attributes: State) -> State:
        run = attributes.pop("_run", None)
        return attributes if run is None else attributes | {"_run_state": run_state(run)}

    _upgraded = staticmethod(_old_pickles.loop_state)


class OpenLoop(MamBO):
    """A loop that shows its run, for the package's own drivers and benchmarks."""

    def __init__(
        self,
        *arguments: Any,
        settings: SearchSettings = DEFAULTS,
        tolerance: float | None = None,
        **options: Any,
    ) -> None:
        self._further_options = {"settings": settings, "tolerance": tolerance}
        super().__init__(*arguments, **options)
        del self._further_options  # A pickle must name no private class.

    @property
    def run(self) -> Run:
        return self._run
