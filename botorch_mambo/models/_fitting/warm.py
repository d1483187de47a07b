"""How a fit that goes on from an earlier one spends its effort."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_mambo.models._embeddings import LowRank, Sparse
from botorch_mambo.models._fitting.cold import FEW_ITERATIONS, HELD_OUT_ROWS, ColdFit
from botorch_mambo.models._fitting.held_out import HeldOut
from botorch_mambo.models._fitting.learned import Learned
from botorch_mambo.models._fitting.task import Task
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters

_GROWTH = 0.02  # Rows growing by this share earn a full warm fit, with one new start.


class WarmFit(ColdFit):
    """Holds out the new rows, which the earlier hyperparameters never saw."""

    pooled_iterations = FEW_ITERATIONS

    def __init__(self, task: Task, previous: Learned) -> None:
        super().__init__(task)
        self.previous = previous
        self._shrink = previous.scaling.y_std / task.scaling.y_std
        nuggets = torch.stack([each.nugget for each in previous.hyperparameters])
        self._weights, self._nuggets = torch.stack([previous.weights, nuggets]).tolist()

    def rows_to_hold_out(self) -> Tensor:
        task, previous = self.task, self.previous
        new = task.all_rows[max(task.distinct_among(previous.rows_seen), task.n // 2) :]
        if len(new) or not (task.is_pooled or previous.held_out is None):
            return new[-HELD_OUT_ROWS:]
        return super().rows_to_hold_out()

    def first_pass(self, i: int, held: Tensor) -> Hyperparameters:
        task, earlier = self.task, self.previous.hyperparameters
        if (
            task.is_given(i)
            or i >= len(earlier)
            or earlier[i].embedding.is_outgrown(task.n, task.d)
            or (earlier[i].trend is None) == task.has_trend(i)
            or (earlier[i].name == "uneven" and task.layout[i][0] != "uneven")
            or (task.learns_nugget and self._nuggets[i] == 0)
        ):
            return super().first_pass(i, held)
        shrink = self._shrink.clamp(0.5, 2) ** 2
        variance, nugget = earlier[i].variance * shrink, earlier[i].nugget * shrink
        start = replace(earlier[i], variance=variance, nugget=nugget, scatter=task.scatter)
        return replace(start, local_share=0.0, inflation=1.0)

    def with_earlier_errors(self, errors: HeldOut | None) -> HeldOut | None:
        earlier = self.previous.held_out
        if earlier is None:
            return errors
        if errors is None:
            return earlier if earlier.residual.shape[1] == self.task.m else None
        return errors.after(earlier, self._shrink)

    def second_pass(
        self, first: list[Hyperparameters], errors: HeldOut | None
    ) -> list[Hyperparameters]:
        return [self._refine(i, each, self.task.sources(i)) for i, each in enumerate(first)]

    def before_comparing(self, first: list[Hyperparameters], rows: Tensor) -> list[Hyperparameters]:
        return [self._refine(i, each, rows) for i, each in enumerate(first)]

    def _refine(self, i: int, start: Hyperparameters, rows: Tensor) -> Hyperparameters:
        """A few steps from `start`. One submodel in turn also tries a new start."""
        task, previous = self.task, self.previous
        # The effort follows the growth of the data, not the number of fits.
        before, now = (math.log(n) / _GROWTH for n in (previous.rows_seen, len(task.unmerged)))
        its_turn = int(before) != int(now) and i == task.fits % task.m
        iterations = min(FEW_ITERATIONS, 2 + int(FEW_ITERATIONS * abs(now - before)))
        if not its_turn and i < len(self._weights) and self._weights[i] == 0:
            iterations = 0
        refined = self.improve(start, task.blocks(rows), iterations)
        if its_turn and isinstance(refined.embedding, Sparse | LowRank):
            return max(refined, self.fit_afresh(i, rows), key=lambda each: each.log_posterior)
        return refined
