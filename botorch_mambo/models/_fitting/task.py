"""What one fit of one output works on: the rows, their subsets and the choice of submodels."""

import math

import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo.models._fitting.learned import Learned
from botorch_mambo.models._options import ModelOptions
from botorch_mambo.models._scaling import Data, Scaling
from botorch_mambo.models._subsets import draw_subsets

SAMPLE_ROWS = 2000  # The rows behind a likelihood, unless a step asks for another number.
_WHOLE_ROWS = 500  # Up to here the likelihood is exact; beyond, it is summed over blocks.
_BLOCK_ROWS = 250


class Task:
    """`previous` is an earlier fit to go on from; rows past those it saw count as new."""

    def __init__(
        self,
        options: ModelOptions,
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor | None,
        seed: int,
        previous: Learned | None = None,
    ) -> None:
        self.options, self.seed, self.known_noise = options, seed, Yvar is not None
        self.scaling = Scaling.of(X, Y)
        self.data = Data.of(X, Y, Yvar, self.scaling, options.mean)
        self.n, self.d = X.shape
        self.fits = previous.fits if previous else 0
        # Submodels on rows of their own are drawn afresh each time, as in the paper.
        self.previous = previous if self.fits and options.shares_rows else None
        self.generator = _random.make_generator(seed, 1, self.fits)
        self.layout = options.layout(self.n, self.d, _random.make_generator(seed, 2))
        self.m = len(self.layout)
        self.subsets = draw_subsets(options.partition, self.data.y, self.m, options.max_rows, seed)
        self.all_rows = torch.arange(self.n, device=X.device)

    @property
    def is_pooled(self) -> bool:
        return self.options.shares_rows and self.n > self.options.max_rows

    def sources(self, i: int, held: Tensor | None = None) -> Tensor:
        """The rows that submodel `i` learns from, without the `held` ones if it can spare them."""
        rows = self.all_rows if self.options.shares_rows else self.subsets[i]
        if held is None:
            return rows
        spared = rows[~torch.isin(rows, held)]
        return spared if len(spared) else rows

    def sample(self, rows: Tensor, most: int) -> Tensor:
        if len(rows) <= min(most, _WHOLE_ROWS):
            return rows
        # One order for all submodels, so that their likelihoods are comparable.
        generator = _random.make_generator(self.seed, 3, self.fits)
        return rows[_random.permutation(generator, rows, len(rows))[:most]]

    def blocks(self, rows: Tensor, most: int = SAMPLE_ROWS) -> Data:
        """A sample of `rows`, as a batch of blocks whose likelihoods are summed."""
        rows = self.sample(rows, most)
        count = 1 if len(rows) <= _WHOLE_ROWS else math.ceil(len(rows) / _BLOCK_ROWS)
        return self.data[rows[: len(rows) // count * count].view(count, -1)]
