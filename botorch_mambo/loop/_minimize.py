"""The whole algorithm in one call."""

import inspect
import math
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from botorch.exceptions.warnings import BotorchWarning
from tqdm.auto import tqdm

from botorch_mambo._arguments import check_count, check_seconds, suggests_keywords
from botorch_mambo._readers.inputs import Lengths
from botorch_mambo.acquisition._acquisitions import Acquisition
from botorch_mambo.acquisition._allocation import Allocation
from botorch_mambo.loop._execution.executors import workers_of
from botorch_mambo.loop._execution.parallel import Dispatcher
from botorch_mambo.loop._execution.runner import Runner
from botorch_mambo.loop._execution.task import takes_seed
from botorch_mambo.loop._mambo import OpenLoop
from botorch_mambo.loop._results.history import Evaluation
from botorch_mambo.loop._results.result import Result
from botorch_mambo.loop._run import Run

Catch = type[Exception] | Sequence[type[Exception]]


@suggests_keywords
def minimize(
    objective: Callable[..., Any],
    bounds: Any,
    budget: int,
    seed: int | None = None,
    preset: str = "adaptive",
    progress: bool = True,
    *,
    args: tuple[Any, ...] = (),
    integer: Sequence[int | str] = (),
    log_scale: Sequence[int | str] = (),
    step: Lengths | None = None,
    constraints: Any = (),
    metric: str | None = None,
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
    storage: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    catch: Catch = (),
    time_limit: float | None = None,
    call_timeout: float | None = None,
    callback: Callable[[Evaluation], Any] | None = None,
) -> Result:
    """Find the point where the mean of a noisy `objective` is lowest.

    Args:
        objective: Takes a point and returns a number, `(mean, sem)` or a dict of those; NaN,
            infinity or `None` if it fails. If it has a `seed` parameter, required or `None` by
            default, each call gets one. It may be an `async def`.
        bounds: A dict from names to `(low, high)` or a `Choice`, a list of `(low, high)` tuples,
            or a `2 x d` tensor or array. Points are dicts or tensors if this is one, else arrays.
        budget: The number of calls of `objective`, replications included.
        seed: Fixes every random choice.
        preset: `"adaptive"` or `"paper"`. Options left at `None` come from it.
        progress: Show a progress bar.
        args: Further arguments of `objective`, after the point.
        integer: The inputs that take whole numbers: names, positions, or a flag for each input.
        log_scale: The inputs to search on a logarithmic scale, given in the same ways.
        step: The distance between an input's values, counted from its lower bound: a dict by name
            or position, a list with `None` for continuous inputs, or one number for all.
        constraints: SciPy's `LinearConstraint`s, `NonlinearConstraint`s or dicts, with the inputs
            in the order of `bounds`. No point outside them is evaluated.
        metric: The key to optimise, if calls give dicts.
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
        storage: An SQLite file that keeps the run, and resumes it if it exists.
        executor: Any `concurrent.futures.Executor`, to make the calls on.
        workers: The calls to run at a time; by default the executor's size.
        catch: Exception types to record as failed calls.
        time_limit: Seconds after which no new call starts.
        call_timeout: Seconds after which a call counts as failed.
        callback: Gets each entry of the history, and stops the run by returning true.

    Returns:
        The best point, the estimate of its mean, and the history. Ctrl-C returns them so far.

    Raises:
        ValueError: If an argument is wrong or could be read two ways. The message names the fix.
        StorageError: If `storage` is in use, damaged, or holds another problem.
        Exception: Whatever `objective` raises beyond `catch`, with the result so far as its
            `partial_result` attribute.

    Example:
        >>> import numpy as np
        >>> def cost(p, seed):
        ...     noise = np.random.default_rng(seed).normal(scale=0.01)
        ...     return (p["dose"] - 1) ** 2 + noise
        >>> result = minimize(cost, {"dose": (0, 3)}, 30, 0, step={"dose": 0.5}, progress=False)
        >>> result.x
        {'dose': 1.0}
    """
    return optimise("minimize", **locals())


@suggests_keywords
def maximize(
    objective: Callable[..., Any],
    bounds: Any,
    budget: int,
    seed: int | None = None,
    preset: str = "adaptive",
    progress: bool = True,
    *,
    args: tuple[Any, ...] = (),
    integer: Sequence[int | str] = (),
    log_scale: Sequence[int | str] = (),
    step: Lengths | None = None,
    constraints: Any = (),
    metric: str | None = None,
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
    storage: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    catch: Catch = (),
    time_limit: float | None = None,
    call_timeout: float | None = None,
    callback: Callable[[Evaluation], Any] | None = None,
) -> Result:
    """Find the point where the mean of a noisy `objective` is highest.

    Args:
        objective: Takes a point and returns a number, `(mean, sem)` or a dict of those.
        bounds: The inputs' ranges.
        budget: The number of calls of `objective`. These and all the other arguments are as in
            `minimize`.

    Returns:
        The best point, the estimate of its mean, and the history, all in the objective's own sign.

    Raises:
        ValueError: As in `minimize`, and so are `StorageError` and the objective's exceptions.

    Example:
        >>> def profit(p):
        ...     return p["price"] * (10 - p["price"])
        >>> result = maximize(
        ...     profit, {"price": (1, 9)}, 20, integer=["price"], deterministic=True, progress=False
        ... )
        >>> result.x, result.mean, result.stop_reason
        ({'price': 5}, 25.0, 'exhausted')
    """
    return optimise("maximize", **locals())


def optimise(
    direction: str,
    *,
    objective: Callable[..., Any],
    args: Any,
    budget: int,
    progress: bool,
    executor: Executor | None,
    workers: int | None,
    catch: Catch,
    time_limit: float | None,
    call_timeout: float | None,
    callback: Callable[[Evaluation], Any] | None,
    **loop_options: Any,
) -> Result:
    """Make the calls that a loop with `loop_options` asks for."""
    check_count("budget", budget, 1)
    args = args if isinstance(args, tuple) else (args,)  # as SciPy has it
    caught = tuple(catch) if isinstance(catch, list | tuple) else (catch,)
    _check_run(objective, executor, workers, caught, callback)
    check_seconds("time_limit", time_limit)
    check_seconds("call_timeout", call_timeout)
    if loop_options["common_seeds"] and not takes_seed(objective, args):
        raise ValueError(
            "`common_seeds` needs an `objective` with a `seed` parameter, required or `None` by "
            "default, that fixes its random numbers."
        )
    deadline = time.monotonic() + (time_limit or math.inf)
    run = OpenLoop(direction=direction, budget=budget, **loop_options).run
    spent = run.ledger.committed - sum(map(len, run.ledger.open_slots.values()))
    bar = tqdm(total=budget, initial=min(spent, budget), unit="call", disable=not progress)
    timeout = None if call_timeout is None else float(call_timeout)
    runner = Runner(run, objective, args, caught, timeout, callback, deadline, bar, budget - spent)
    try:
        if executor is None:
            runner.run_here()
        else:
            Dispatcher(runner, workers_of(executor, workers)).run()
        runner.require_a_value()
        run.close()
        return _conclude(run, runner.stop_reason or ("exhausted" if run.remaining else "budget"))
    except KeyboardInterrupt:
        if not run.ledger.has_values or run.ledger.frozen:
            raise
        warnings.warn("Interrupted; returning the result so far.", BotorchWarning, stacklevel=4)
        return _conclude(run, "interrupt")
    except Exception as error:
        _attach_result(error, run)
        raise
    finally:
        bar.close()
        if run.storage is not None:
            # Every value was written as it came, or an error or a warning says that one was not.
            with suppress(OSError):
                run.close()
            run.storage.close()


def _conclude(run: Run, stop_reason: str) -> Result:
    result = replace(run.result(), stop_reason=stop_reason)
    if result.feasibility < 0.5:
        warnings.warn(
            "No point is likely to meet `limits`. The result is the nearest miss, which meets "
            f"them with probability {result.feasibility:.2f}.",
            BotorchWarning,
            stacklevel=5,
        )
    return result


def _attach_result(error: Any, run: Run) -> None:
    error.partial_result = None
    if run.ledger.has_values:
        with suppress(Exception):  # Never hide the user's error behind one of ours.
            error.partial_result = replace(run.result(), stop_reason="error")
            error.add_note("The run so far is in this exception's `partial_result`.")
    if run.storage is not None and run.ledger.open_slots:
        error.add_note(f"Unanswered calls are pending in {run.storage.path}; run again to resume.")


def _check_run(objective: Any, executor: Any, workers: Any, caught: tuple, callback: Any) -> None:
    if not callable(objective):
        raise TypeError("`objective` must be a function of one point.")
    if callback is not None and not callable(callback):
        raise TypeError("`callback` must be a function of one evaluation.")
    if inspect.iscoroutinefunction(callback):
        raise TypeError("`callback` is not awaited; make it a plain function, not an `async def`.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "`executor` must be a `concurrent.futures.Executor`; "
            "with Dask, pass `client.get_executor()`."
        )
    if workers is not None:
        check_count("workers", workers, 1)
        if executor is None:
            raise ValueError("`workers` needs `executor`, such as a `ProcessPoolExecutor`.")
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in caught):
        raise TypeError("`catch` must be an exception type, or a tuple of them.")
