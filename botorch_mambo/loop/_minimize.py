"""The whole algorithm in one call."""

import math
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any, TypedDict, Unpack

from botorch.exceptions.warnings import BotorchWarning
from tqdm.auto import tqdm

from botorch_mambo._arguments import check_count
from botorch_mambo.acquisition._acquisitions import Acquisition
from botorch_mambo.acquisition._allocation import Allocation
from botorch_mambo.loop._mambo import MamBO
from botorch_mambo.loop._result import Evaluation, Result
from botorch_mambo.loop._runner import Runner, count_workers

Catch = type[Exception] | Sequence[type[Exception]]


class RunOptions(TypedDict, total=False):
    """The keyword options that `minimize` and `maximize` share."""

    executor: Executor | None
    workers: int | None
    catch: Catch
    time_limit: float | None
    callback: Callable[[Evaluation], Any] | None
    storage: str | os.PathLike[str] | None
    integer: Sequence[int]
    log_scale: Sequence[int]
    x0: Any
    initial_points: int | None
    replications: int | None
    floor: float | None
    acquisition: str | Acquisition
    allocation: str | Allocation | None
    refit_every: int | None
    model_options: Mapping[str, Any] | None


def minimize(
    objective: Callable[..., Any],
    bounds: Any,
    budget: int,
    seed: int | None = None,
    preset: str = "adaptive",
    progress: bool = True,
    **options: Unpack[RunOptions],
) -> Result:
    """Find the point where the mean of a noisy `objective` is lowest.

    Ctrl-C returns the result so far. An exception is re-raised, with the result so far as its
    `partial_result` attribute.

    Args:
        objective: Takes a 1-D point and returns one number; NaN, infinity or `None` if it fails.
            If it has a `seed` parameter, required or `None` by default, each call gets its own.
        bounds: A `2 x d` tensor or array, or a list of `(low, high)` tuples. Points are tensors
            if this is one, else arrays.
        budget: The number of calls of `objective`, replications included.
        seed: Fixes every random choice.
        preset: `"adaptive"` or `"paper"`.
        progress: Show a progress bar.
        **options: `storage` and the keyword-only options of `MamBO`, and these:

            executor: Any `concurrent.futures.Executor`, to make the calls on.
            workers: The calls to run at a time; by default the executor's size.
            catch: Exception types to record as failed calls.
            time_limit: Seconds after which no new call starts.
            callback: Gets each `Evaluation`, and stops the run by returning true.
    """
    return _run("minimize", objective, bounds, budget, seed, preset, progress, **options)


def maximize(
    objective: Callable[..., Any],
    bounds: Any,
    budget: int,
    seed: int | None = None,
    preset: str = "adaptive",
    progress: bool = True,
    **options: Unpack[RunOptions],
) -> Result:
    """Find the point where the mean of a noisy `objective` is highest. See `minimize`."""
    return _run("maximize", objective, bounds, budget, seed, preset, progress, **options)


def _run(
    direction: str,
    objective: Callable[..., Any],
    bounds: Any,
    budget: int,
    seed: int | None,
    preset: str,
    progress: bool,
    executor: Executor | None = None,
    workers: int | None = None,
    catch: Catch = (),
    time_limit: float | None = None,
    callback: Callable[[Evaluation], Any] | None = None,
    **loop_options: Any,
) -> Result:
    check_count("budget", budget, 1)
    caught = tuple(catch) if isinstance(catch, list | tuple) else (catch,)
    _check_run(objective, executor, workers, caught, time_limit, callback)
    deadline = time.monotonic() + (time_limit or math.inf)
    loop = MamBO(bounds, direction, seed, preset, budget=budget, **loop_options)
    spent = loop._ledger.committed - sum(request.replications for request in loop.pending)
    bar = tqdm(total=budget, initial=min(spent, budget), unit="call", disable=not progress)
    runner = Runner(loop, objective, caught, callback, deadline, bar, calls_left=budget - spent)
    try:
        if executor is None:
            runner.run_here()
        else:
            runner.run_on(executor, workers or count_workers(executor))
        runner.require_a_value()
        return replace(loop.result(), stop_reason=runner.stop_reason or "budget")
    except KeyboardInterrupt:
        if not loop._ledger.has_values:
            raise
        warnings.warn("Interrupted; returning the result so far.", BotorchWarning, stacklevel=3)
        return replace(loop.result(), stop_reason="interrupt")
    except Exception as error:
        _attach_result(error, loop)
        raise
    finally:
        bar.close()
        if loop._file is not None:
            # Every value was written as it came, or the error under way says that one was not.
            with suppress(OSError):
                loop._save()
            loop._file.close()


def _attach_result(error: Any, loop: MamBO) -> None:
    error.partial_result = None
    if loop._ledger.has_values:
        with suppress(Exception):  # Never hide the user's error behind one of ours.
            error.partial_result = replace(loop.result(), stop_reason="error")
            error.add_note("The run so far is in this exception's `partial_result`.")


def _check_run(
    objective: Any, executor: Any, workers: Any, caught: tuple, time_limit: Any, callback: Any
) -> None:
    if not callable(objective):
        raise TypeError("`objective` must be a function of one point.")
    if callback is not None and not callable(callback):
        raise TypeError("`callback` must be a function of one evaluation.")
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
    if time_limit is not None and not (isinstance(time_limit, Real) and float(time_limit) > 0):
        raise ValueError(f"`time_limit` is {time_limit!r}; pass a number of seconds above zero.")
