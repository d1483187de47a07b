"""The whole algorithm in one call."""

import math
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypedDict, Unpack

from botorch.exceptions.warnings import BotorchWarning
from tqdm.auto import tqdm

from botorch_mambo._arguments import check_count, check_seconds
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


class RunOptions(TypedDict, total=False):
    """The keyword options that `minimize` and `maximize` share."""

    executor: Executor | None
    workers: int | None
    catch: Catch
    time_limit: float | None
    call_timeout: float | None
    callback: Callable[[Evaluation], Any] | None
    storage: str | os.PathLike[str] | None
    integer: Sequence[int | str]
    log_scale: Sequence[int | str]
    constraints: Any
    metric: str | None
    limits: Mapping[str, tuple[float | None, float | None]] | None
    common_seeds: bool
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
        objective: Takes a point and returns a number, `(mean, sem)` or a dict of those; NaN,
            infinity or `None` if it fails. If it has a `seed` parameter, required or `None` by
            default, each call gets one.
        bounds: A dict from names to `(low, high)` or a `Choice`, a list of `(low, high)` tuples,
            or a `2 x d` tensor or array. Points are dicts or tensors if this is one, else arrays.
        budget: The number of calls of `objective`, replications included.
        seed: Fixes every random choice.
        preset: `"adaptive"` or `"paper"`.
        progress: Show a progress bar.
        **options: `storage` and the keyword-only options of `MamBO`, and these:

            executor: Any `concurrent.futures.Executor`, to make the calls on.
            workers: The calls to run at a time; by default the executor's size.
            catch: Exception types to record as failed calls.
            time_limit: Seconds after which no new call starts.
            call_timeout: Seconds after which a call counts as failed.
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
    call_timeout: float | None = None,
    callback: Callable[[Evaluation], Any] | None = None,
    **loop_options: Any,
) -> Result:
    check_count("budget", budget, 1)
    caught = tuple(catch) if isinstance(catch, list | tuple) else (catch,)
    _check_run(objective, executor, workers, caught, callback)
    check_seconds("time_limit", time_limit)
    check_seconds("call_timeout", call_timeout)
    if loop_options.get("common_seeds") and not takes_seed(objective):
        raise ValueError(
            "`common_seeds` needs an `objective` with a `seed` parameter, required or `None` by "
            "default, that fixes its random numbers."
        )
    deadline = time.monotonic() + (time_limit or math.inf)
    run = OpenLoop(bounds, direction, seed, preset, budget=budget, **loop_options).run
    spent = run.ledger.committed - sum(map(len, run.ledger.open_slots.values()))
    bar = tqdm(total=budget, initial=min(spent, budget), unit="call", disable=not progress)
    timeout = None if call_timeout is None else float(call_timeout)
    runner = Runner(run, objective, caught, timeout, callback, deadline, bar, budget - spent)
    try:
        if executor is None:
            runner.run_here()
        else:
            Dispatcher(runner, workers_of(executor, workers)).run()
        runner.require_a_value()
        run.close()
        return _conclude(run, runner.stop_reason or "budget")
    except KeyboardInterrupt:
        if not run.ledger.has_values or run.ledger.frozen:
            raise
        warnings.warn("Interrupted; returning the result so far.", BotorchWarning, stacklevel=3)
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
            stacklevel=4,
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
