"""Measuring the submodels, and passing the measurements to the weighting."""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo._threads import side_by_side
from botorch_mambo.models._fitting.held_out import HeldOut
from botorch_mambo.models._fitting.task import SAMPLE_ROWS, Task
from botorch_mambo.models._fitting.weights import WEIGHTINGS, SubmodelScores
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters
from botorch_mambo.models._submodels.submodel import Submodel

COMPARED_ROWS = 4000
_FOLDS = 5
_LEAST_SHARED_ROWS = 500


def held_out_errors(
    task: Task, submodel_of: Callable[[int], Submodel], among: Iterable[int], held: Tensor
) -> HeldOut | None:
    if not len(held):
        return None

    def errors(i: int) -> Tensor:
        submodel, chunks = submodel_of(i), held.split(COMPARED_ROWS)
        return torch.cat([torch.stack(submodel.leave_one_out(task.data, c)) for c in chunks], 1)

    found = side_by_side(errors, among) if task.n > _LEAST_SHARED_ROWS else [*map(errors, among)]
    residual, variance = torch.stack(found, -1)
    noise = task.data.noise[held]
    return HeldOut(residual, variance, noise, torch.ones_like(noise))


def _folds(task: Task, fitted: Sequence[Hyperparameters]) -> list[tuple[Tensor, Tensor]]:
    """Cross-validated predictions, with the hyperparameters held fixed."""
    folds = []
    order = _random.permutation(task.generator, task.data.y, task.n)
    for fold in order.tensor_split(min(_FOLDS, task.n)):
        test, predictions = task.data[fold[:COMPARED_ROWS]], []
        for hyperparameters, rows in zip(fitted, task.subsets, strict=True):
            rows, mean = rows[~torch.isin(rows, fold)], test.prior_mean
            if len(rows):
                submodel = Submodel(hyperparameters, task.data, rows)
                mean = mean + submodel.mean(submodel.embed(test))
            predictions.append(mean)
        folds.append((test.y + test.prior_mean, torch.stack(predictions, 1)))
    return folds


def _are_usable(weights: list[float]) -> bool:
    return min(weights) >= 0 and 0 < sum(weights) < math.inf


def weigh(
    task: Task,
    fitted: Sequence[Hyperparameters],
    errors: HeldOut | None,
    among: Tensor | None = None,
) -> Tensor:
    """Weights that sum to one. Only those `among` get any, and `errors` covers only them."""
    column, m = task.data.y.new_tensor, len(fitted)
    has_nugget = torch.stack([each.nugget for each in fitted]) > 0
    scores = SubmodelScores(
        column([each.log_likelihood for each in fitted]),
        column([min(len(task.sources(i)), SAMPLE_ROWS) for i in range(m)]),
        column([each.embedding(task.data.U[:1]).shape[1] for each in fitted]),
        column([each.parameter_count for each in fitted]) + has_nugget,
        column([each.evidence for each in fitted]),
        errors,
        lambda: _folds(task, fitted),
        among,
        task.options.has_given_kernel,
    )
    weighting = task.options.weighting
    weights = (WEIGHTINGS[weighting] if isinstance(weighting, str) else weighting)(scores)
    weights = torch.as_tensor(weights, dtype=scores.rows.dtype, device=scores.rows.device)
    if weights.shape != (m,) or not _are_usable(weights.tolist()):
        raise ValueError(f"`weighting` must return {m} finite non-negative weights, not all zero.")
    if among is not None:
        weights = (weights + 1e-30) * among
    return weights / weights.sum()
