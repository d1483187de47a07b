"""A fit that keeps hyperparameters trained elsewhere, and only weighs and calibrates."""

from dataclasses import replace

from torch import Tensor

from botorch_mambo.models._fitting.cold import ColdFit
from botorch_mambo.models._fitting.held_out import HeldOut
from botorch_mambo.models._fitting.learned import Learned
from botorch_mambo.models._fitting.optimiser import with_likelihood
from botorch_mambo.models._fitting.task import Task
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters


class KeptFit(ColdFit):
    """The training saw every row, so on few rows any errors would flatter a flexible submodel.

    The weights then follow the penalised likelihoods, and the errors of an earlier fit, if any.
    """

    def __init__(self, task: Task, kept: Learned) -> None:
        super().__init__(task)
        self._kept = kept

    def rows_to_hold_out(self) -> Tensor:
        return super().rows_to_hold_out() if self.task.is_pooled else self.task.all_rows[:0]

    def first_pass(self, i: int, held: Tensor) -> Hyperparameters:
        kept = replace(self._kept.hyperparameters[i], local_share=0.0, inflation=1.0)
        return with_likelihood(self.task, kept, self.task.blocks(self.task.sources(i)))

    def with_earlier_errors(self, errors: HeldOut | None) -> HeldOut | None:
        return self._kept.held_out

    def second_pass(
        self, first: list[Hyperparameters], errors: HeldOut | None
    ) -> list[Hyperparameters]:
        return first

    def pooled_pass(self, first: Hyperparameters, rows: Tensor) -> Hyperparameters:
        return first
