"""How a fit with nothing to go on spends its effort."""

from dataclasses import replace

from torch import Tensor

from botorch_mambo import _random
from botorch_mambo.models._embeddings import Additive, LowRank, start_embedding
from botorch_mambo.models._fitting.held_out import HeldOut
from botorch_mambo.models._fitting.optimiser import maximise_likelihood, with_likelihood
from botorch_mambo.models._fitting.scoring import weigh
from botorch_mambo.models._fitting.task import SAMPLE_ROWS, Task
from botorch_mambo.models._scaling import Data
from botorch_mambo.models._submodels.given_kernel import GivenKernel
from botorch_mambo.models._submodels.hyperparameters import (
    INITIAL_NUGGET,
    Hyperparameters,
    typical_variance,
)
from botorch_mambo.models._submodels.structure import Structure, without_offsets
from botorch_mambo.models._submodels.trend import TREND_GROUPS, Trend

HELD_OUT_ROWS = 20_000  # Errors far below the noise take this many rows to measure.
FEW_ITERATIONS = 8
_ITERATIONS = 40
_ROUGH_ROWS = 1000


def pooled_rows(n: int) -> int:
    """How many of `n` rows a pooled submodel's hyperparameters learn from."""
    return min(n, 2 * SAMPLE_ROWS + n // 5, 16_000)


class ColdFit:
    """Holds out a random fifth of the rows, and starts every submodel afresh."""

    pooled_iterations = _ITERATIONS

    def __init__(self, task: Task) -> None:
        self.task = task

    def rows_to_hold_out(self) -> Tensor:
        task = self.task
        order = _random.permutation(task.generator, task.data.y, task.n)
        return order[: min(task.n // 5, HELD_OUT_ROWS)]

    def start(self, i: int, rows: Tensor) -> Hyperparameters:
        task, options = self.task, self.task.options
        if task.is_given(i):
            return task.given_kernel()
        choice, kernel = task.layout[i]
        sample, n = task.data[task.sample(rows, 4 * SAMPLE_ROWS)], len(task.sources(i))
        y = without_offsets(sample.y, sample.S[:, : len(options.roles.coded)])
        embedding = start_embedding(choice, sample.U, y, task.generator, options.embedding_dim, n)
        variance = sample.y.new_tensor(typical_variance(embedding))
        nugget = sample.y.new_tensor(INITIAL_NUGGET * task.learns_nugget)
        structure = None
        if options.roles.structured:
            structure = Structure.start(options.roles, task.data.S)
        trend = Trend(sample.y.new_zeros(TREND_GROUPS)) if task.has_trend(i) else None
        return Hyperparameters(
            embedding, kernel, variance, nugget, structure=structure, trend=trend
        )

    def improve(self, start: Hyperparameters, blocks: Data, iterations: int) -> Hyperparameters:
        if isinstance(start, GivenKernel):
            return with_likelihood(self.task, self.task.given_kernel(), blocks)
        return maximise_likelihood(self.task, start, blocks, iterations)

    def fit_afresh(self, i: int, rows: Tensor) -> Hyperparameters:
        task, start = self.task, self.start(i, rows)
        if isinstance(start.embedding, LowRank):  # Many parameters, but cheap ones.
            return self.improve(start, task.blocks(rows), 2 * _ITERATIONS)
        costly = isinstance(start.embedding, Additive) and len(rows) > _ROUGH_ROWS
        if not (costly and task.options.holds_out):
            return self.improve(start, task.blocks(rows), _ITERATIONS)
        # A rough fit shows whether it earns a weight, and if so it is refined later.
        rough = self.improve(start, task.blocks(rows, _ROUGH_ROWS), _ITERATIONS // 2)
        return self.improve(rough, task.blocks(rows), 0)

    def first_pass(self, i: int, held: Tensor) -> Hyperparameters:
        """Hyperparameters that owe nothing to the `held` rows."""
        task, rows = self.task, self.task.sources(i, held)
        if task.is_given(i):
            return with_likelihood(task, task.given_kernel(held), task.blocks(rows))
        return self.fit_afresh(i, rows)

    def with_earlier_errors(self, errors: HeldOut | None) -> HeldOut | None:
        return errors

    def second_pass(
        self, first: list[Hyperparameters], errors: HeldOut | None
    ) -> list[Hyperparameters]:
        """Go on from the first pass, now with all rows. Those without weight are only scored."""
        task = self.task
        if errors is None:
            return first
        iterations = FEW_ITERATIONS if task.n <= _ROUGH_ROWS else _ITERATIONS // 4
        efforts = (iterations * (weigh(task, first, errors) > 0)).tolist()
        return [
            self.improve(each, task.blocks(task.sources(i)), efforts[i])
            for i, each in enumerate(first)
        ]

    def before_comparing(self, first: list[Hyperparameters], rows: Tensor) -> list[Hyperparameters]:
        """Bring the first pass up to date with `rows`, so that its likelihoods can be compared."""
        return first

    def pooled_pass(self, first: Hyperparameters, rows: Tensor) -> Hyperparameters:
        """Go on from the first pass, on the larger sample that a pooled submodel deserves."""
        count = pooled_rows(self.task.n)
        if isinstance(first.embedding, Additive):  # Its many features make each row costly.
            count = min(count, 6000)
        blocks = self.task.mixed_blocks(first, rows, count)
        iterations = self.pooled_iterations * (2 if isinstance(first.embedding, LowRank) else 1)
        refined = self.improve(first, blocks, iterations)
        # The first likelihood stays, to be compared with those of the other submodels.
        return replace(refined, log_likelihood=first.log_likelihood)
