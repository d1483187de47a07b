"""Driving a loop to its end, for `minimize`, `maximize` and `pareto`."""

import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from typing import Any

from botorch.exceptions.warnings import BotorchWarning
from tqdm.auto import tqdm

from botorch_mambo._arguments import check_count, check_seconds
from botorch_mambo._limits import MAX_ROWS
from botorch_mambo.loop._execution.executors import workers_of
from botorch_mambo.loop._execution.pace import Pace
from botorch_mambo.loop._execution.parallel import Dispatcher
from botorch_mambo.loop._execution.runner import Runner
from botorch_mambo.loop._execution.task import takes_seed
from botorch_mambo.loop._mambo import OpenLoop
from botorch_mambo.loop._planning.ending import CONVERGED, FINISHED
from botorch_mambo.loop._results.history import Evaluation
from botorch_mambo.loop._run import Run

Catch = type[Exception] | Sequence[type[Exception]]


def optimise(
    *,
    objective: Callable[..., Any],
    args: Any,
    budget: int | None,
    progress: bool,
    executor: Executor | None,
    workers: int | None,
    catch: Catch,
    time_limit: float | None,
    call_timeout: float | None,
    callback: Callable[[Evaluation], Any] | None,
    **loop_options: Any,
) -> Any:
    """Make the calls that a loop with `loop_options` asks for."""
    args = args if isinstance(args, tuple) else (args,)  # as SciPy has it
    caught = tuple(catch) if isinstance(catch, list | tuple) else (catch,)
    _check_run(objective, executor, workers, caught, callback)
    check_seconds("time_limit", time_limit)
    if budget is not None:
        check_count("budget", budget, 1)
    elif time_limit in (None, math.inf):
        raise TypeError("Give `budget`, the number of calls, or a `time_limit` in seconds.")
    check_seconds("call_timeout", call_timeout)
    if loop_options["common_seeds"] and not takes_seed(objective, args):
        raise ValueError(
            "`common_seeds` needs an `objective` with a `seed` parameter, required or `None` by "
            "default, that fixes its random numbers."
        )
    pace = Pace(time_limit)
    pool = None if executor is None else workers_of(executor, workers)
    if pool is not None:
        pool.start()
    run = OpenLoop(budget=budget, **loop_options).run
    if run.planner.ending.reason == FINISHED:
        run.planner.ending.reopen()
    most = budget or MAX_ROWS
    spent = run.ledger.committed - sum(map(len, run.ledger.open_slots.values()))
    bar = tqdm(total=budget, initial=min(spent, most), unit="call", disable=not progress)
    timeout = None if call_timeout is None else float(call_timeout)
    runner = Runner(run, objective, args, caught, timeout, callback, pace, bar, most - spent)
    try:
        if pool is None:
            runner.run_here()
        else:
            Dispatcher(runner, pool).run()
        runner.require_a_value()
        run.close()
        return _conclude(run, runner.stop_reason or _planned_reason(run))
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


def _planned_reason(run: Run) -> str:
    """Why the planner had nothing more to ask for."""
    if run.planner.ending.reason == CONVERGED:
        return CONVERGED
    if not run.remaining:
        return "budget"
    return run.planner.ending.reason or "exhausted"


def _conclude(run: Run, stop_reason: str) -> Any:
    result = replace(run.result(), stop_reason=stop_reason)
    if not run.goal.objectives and result.feasibility < 0.5:
        warnings.warn(
            "No point is likely to meet `limits`. The result is the nearest miss, which meets "
            f"them with probability {result.feasibility:.2f}.",
            BotorchWarning,
            stacklevel=5,
        )
    return result


def _attach_result(error: Any, run: Run) -> None:
    error.partial_result = None
    if run.ledger.has_values or (run.goal.objectives and run.ledger.recorded):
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
