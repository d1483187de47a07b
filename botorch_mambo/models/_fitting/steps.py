"""Fitting one output: hold rows out, fit each submodel, weigh them, calibrate the sum."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor
from tqdm.auto import tqdm

from botorch_mambo.models._embeddings import LowRank
from botorch_mambo.models._fitting.cold import ColdFit, pooled_rows
from botorch_mambo.models._fitting.held_out import HeldOut
from botorch_mambo.models._fitting.kept import KeptFit
from botorch_mambo.models._fitting.learned import Learned
from botorch_mambo.models._fitting.scoring import COMPARED_ROWS, held_out_errors, weigh
from botorch_mambo.models._fitting.task import WHOLE_ROWS, Task
from botorch_mambo.models._fitting.warm import WarmFit
from botorch_mambo.models._prediction.aggregate import Aggregate, make_submodel
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters
from botorch_mambo.models._submodels.pooled import PooledSubmodel
from botorch_mambo.models._submodels.submodel import Submodel

_LEAST_ROWS_TO_HOLD_OUT = 10
_ROUGH_SUBMODELS = 2


class _Weighed(NamedTuple):
    hyperparameters: list[Hyperparameters]
    weights: Tensor
    errors: HeldOut | None
    built: dict[int, PooledSubmodel]  # Those already factorised, to be used again.


def unfitted(task: Task) -> Learned:
    """Every submodel at its start, with equal weights unless the user has specified one."""
    starts = [ColdFit(task).start(i, task.sources(i)) for i in range(task.m)]
    weights = task.data.y.new_ones(task.m)
    if task.options.has_given_kernel:
        weights[1:] = 0
    return _learned(task, starts, weights / weights.sum())


def _strategy(task: Task) -> ColdFit:
    if task.kept is not None:
        return KeptFit(task, task.kept)
    return ColdFit(task) if task.previous is None else WarmFit(task, task.previous)


def fit_aggregate(task: Task, progress: bool, rough: bool = False) -> Aggregate:
    """A `rough` pooled fit gives the pass over all rows to few submodels, without neighbours."""
    fit = _strategy(task)
    holds_out = task.options.holds_out and task.n >= _LEAST_ROWS_TO_HOLD_OUT
    held = fit.rows_to_hold_out() if holds_out else task.all_rows[:0]
    with tqdm(total=task.m + 1, desc="Fitting", delay=5, leave=False, disable=not progress) as bar:
        first = []
        for i in range(task.m):
            first.append(fit.first_pass(i, held))
            bar.update()
        weigh_all = partial(_weigh_pooled, rough=rough) if task.is_pooled else _weigh_exact
        weighed = weigh_all(fit, first, held)
    learned, built = _calibrated(task, weighed), weighed.built if task.data is task.unmerged else {}
    for i, pooled in built.items():
        pooled.inflate(learned.hyperparameters[i].inflation)
    return Aggregate(task.options, learned, task.unmerged, dict(built))


def _weigh_exact(fit: ColdFit, first: list[Hyperparameters], held: Tensor) -> _Weighed:
    """Score the submodels on the held rows, then let them learn from those too."""
    task = fit.task
    errors = held_out_errors(task, lambda i: _submodel(task, i, first[i]), range(task.m), held)
    errors = fit.with_earlier_errors(errors)
    fitted = fit.second_pass(first, errors)
    return _Weighed(fitted, weigh(task, fitted, errors), errors, {})


def _weigh_pooled(
    fit: ColdFit, first: list[Hyperparameters], held: Tensor, rough: bool
) -> _Weighed:
    """Compare the submodels on a sample, and give the pass over all rows only to those in use."""
    task = fit.task
    rows = task.sources(0, held)
    fitted = fit.before_comparing(first, rows)
    sample = task.sample(rows, task.options.max_rows)
    trials = held_out_errors(
        task, lambda i: Submodel(fitted[i], task.data, sample), range(task.m), held[-COMPARED_ROWS:]
    )
    weights = weigh(task, fitted, trials)
    in_use = weights > 0
    if rough:
        in_use[weights.argsort(descending=True, stable=True)[_ROUGH_SUBMODELS:]] = False
        held = held[-COMPARED_ROWS:]
    fitted = [fit.pooled_pass(each, rows) if in_use[i] else each for i, each in enumerate(fitted)]
    built: dict[int, PooledSubmodel] = {}
    for i in in_use.nonzero()[:, 0].tolist():
        built[i] = pooled = PooledSubmodel(fitted[i], task.data, task.subsets[i])
        if not rough:
            pooled.learn_local_share(held)
        fitted[i] = pooled.hyperparameters
    errors = held_out_errors(task, built.__getitem__, built, held)
    return _Weighed(fitted, weigh(task, fitted, errors, in_use), errors, built)


def _submodel(task: Task, i: int, hyperparameters: Hyperparameters) -> Submodel:
    return make_submodel(task.options, hyperparameters, task.data, task.subsets[i])


def _calibrated(task: Task, weighed: _Weighed) -> Learned:
    fitted, weights, errors, _ = weighed
    # Only exact fits add to earlier errors; those of a pooled fit lack the submodels left out.
    kept = None if task.is_pooled else errors
    learned = replace(
        _learned(task, fitted, weights),
        held_out=kept,
        fits=task.fits + 1,
        rows_seen=0 if task.kept else len(task.unmerged),
    )
    if task.options.preset != "adaptive":
        return learned
    unshrunk = 1 / weights.square().sum()  # The factor that keeps the prior's full width.
    if errors is None:
        return replace(learned, calibration=unshrunk)
    nugget = learned.nugget.new_zeros(()) if task.known_noise else learned.nugget
    averaged_away = nugget.clamp_max(task.scatter) * (1 - 1 / task.data.count).mean()
    noise = nugget - averaged_away
    unseen = _variance_of_directions(task, fitted, weights) * (errors.noise.mean() + noise)
    if task.is_pooled:
        weights = weights[list(weighed.built)]
    calibration = errors.calibration(weights, noise, unseen)
    if task.is_pooled:
        inflation = max(1.0, float(unshrunk / calibration))
        inflated = tuple(replace(each, inflation=inflation) for each in fitted)
        return replace(learned, hyperparameters=inflated, calibration=calibration)
    if floored := [i for i, each in enumerate(fitted) if each.least_noise]:
        # The floor has widened the intervals among the rows; the prior must not pay for that.
        calibration = calibration.maximum(unshrunk * weights[floored].any())
    return replace(learned, calibration=calibration)


def _variance_of_directions(task: Task, fitted: list[Hyperparameters], weights: Tensor) -> Tensor:
    """What the error in learned matrices adds, over the noise. Many rows leave little else."""
    if task.n <= WHOLE_ROWS:
        return weights.new_zeros(())
    entries = [isinstance(h.embedding, LowRank) * (h.parameter_count + 1) for h in fitted]
    # Blocks, and above all those of neighbours, tell about half as much of directions.
    return weights.square() @ weights.new_tensor(entries) / (pooled_rows(task.n) / 2)


def _learned(task: Task, fitted: list[Hyperparameters], weights: Tensor) -> Learned:
    known_noise = task.unmerged.noise.mean() if task.known_noise else None
    one = weights.new_ones(())
    learned = Learned(task.scaling, tuple(fitted), weights, one, None, known_noise, task.seed, 0, 0)
    return replace(learned, noise_surface=task.noise_surface)
