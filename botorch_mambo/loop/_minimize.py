"""The whole algorithm in one call."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import torch

from botorch_mambo._arguments import suggests_keywords
from botorch_mambo._readers.inputs import Lengths
from botorch_mambo.acquisition._acquisitions import Acquisition
from botorch_mambo.acquisition._allocation import Allocation
from botorch_mambo.loop._driver import Catch, optimise
from botorch_mambo.loop._results.front import ParetoResult
from botorch_mambo.loop._results.history import Evaluation
from botorch_mambo.loop._results.result import Result


@suggests_keywords
def minimize(
    objective: Callable[..., Any],
    bounds: Any,
    budget: int | None = None,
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
    tolerance: float | None = None,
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
        budget: The number of calls of `objective`, replications included. It may be left out if
            there is a `time_limit`.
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
        time_limit: Seconds after which no new call starts. The search paces itself, so that the
            calls that choose and measure the answer end by then.
        tolerance: Stop once a further gain of this size, in the objective's units, is unlikely.
            The answer is then chosen and measured, and `stop_reason` is `"converged"`.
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
    return optimise(**locals(), direction="minimize")


@suggests_keywords
def maximize(
    objective: Callable[..., Any],
    bounds: Any,
    budget: int | None = None,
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
    tolerance: float | None = None,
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
    return optimise(**locals(), direction="maximize")


@suggests_keywords
def pareto(
    objective: Callable[..., Any],
    bounds: Any,
    budget: int | None = None,
    objectives: Mapping[str, str] | None = None,
    seed: int | None = None,
    preset: str = "adaptive",
    progress: bool = True,
    *,
    reference: Mapping[str, float | None] | None = None,
    args: tuple[Any, ...] = (),
    integer: Sequence[int | str] = (),
    log_scale: Sequence[int | str] = (),
    step: Lengths | None = None,
    constraints: Any = (),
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
    tolerance: float | None = None,
    call_timeout: float | None = None,
    callback: Callable[[Evaluation], Any] | None = None,
) -> ParetoResult:
    """Find the best trade-offs between the means of several noisy objectives.

    Args:
        objective: Takes a point and returns a dict with a number or `(mean, sem)` under each key of
            `objectives` and `limits`; `None` if it fails.
        bounds: The inputs' ranges.
        budget: The number of calls of `objective`. Under noise, about the last ninth of them
            measure the front afresh.
        objectives: 2 to 4 keys, with `"minimize"` or `"maximize"` for each.
        reference: The worst value of interest of each objective. The search keeps to the part of
            the front that beats it, and the hypervolume is measured from it. If it or an entry is
            `None`, that is inferred from the front.
        tolerance: Stop once a further gain of this much hypervolume is unlikely. All other
            arguments are as in `minimize`.

    Returns:
        A short, well-spread front, its hypervolume, and the history.

    Raises:
        ValueError: As in `minimize`, and so are `StorageError` and the objective's exceptions. A
            call that lacks an objective is an error too, after its values have been recorded.

    Example:
        >>> def plan(p):
        ...     return {"cost": p["staff"], "served": 1 - 0.5 ** p["staff"] - p["slack"]}
        >>> result = pareto(
        ...     plan, {"staff": (1, 3), "slack": (0, 1)}, 12,
        ...     {"cost": "minimize", "served": "maximize"},
        ...     integer=["staff", "slack"], deterministic=True, progress=False,
        ... )
        >>> [(point.x["staff"], point.metrics["served"][0]) for point in result.front]
        [(1, 0.5), (2, 0.75), (3, 0.875)]
    """
    if objectives is None:
        raise TypeError("`objectives` is None or missing; give each one's direction by name.")
    return optimise(**locals())
