"""What one fit of one output works on: the rows, their subsets and the choice of submodels."""

import math
from typing import Protocol

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo.models._duplicates import merge_duplicates, with_groups
from botorch_mambo.models._fitting.learned import Learned
from botorch_mambo.models._fitting.noise_rule import NoiseRule
from botorch_mambo.models._noise.surface import NoiseSurface
from botorch_mambo.models._options import ModelOptions
from botorch_mambo.models._scaling import Data, Scaling
from botorch_mambo.models._submodels.cells import Cells
from botorch_mambo.models._submodels.given_kernel import GivenKernel
from botorch_mambo.models._submodels.hyperparameters import SMOOTH_NOISE, Hyperparameters
from botorch_mambo.models._subsets import draw_subsets

SAMPLE_ROWS = 2000  # The rows behind a likelihood, unless a step asks for another number.
WHOLE_ROWS = 500  # Up to here the likelihood is exact; beyond, it is summed over blocks.
_BLOCK_ROWS = 250


class KernelSource(Protocol):
    """Gives one output's kernel and inferred noise, as learned without the `held` rows."""

    def __call__(self, held: Tensor | None, /) -> tuple[Kernel, Tensor]: ...


class Task:
    """The fit sees duplicate rows as one: `data`, `n` and all indices refer to the merged rows.

    `previous` is an earlier fit to go on from; rows past those it saw count as new.
    `kept` holds hyperparameters that were trained elsewhere, and are only to be weighed.
    `noise_surface` was learned from repeated rows, and takes the place of a missing `Yvar`.
    """

    def __init__(
        self,
        options: ModelOptions,
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor | None,
        seed: int,
        noise_rule: NoiseRule,
        kernel_source: KernelSource | None = None,
        previous: Learned | None = None,
        kept: Learned | None = None,
        noise_surface: NoiseSurface | None = None,
    ) -> None:
        self.noise_surface = kept.noise_surface if kept else noise_surface
        if Yvar is None and self.noise_surface is not None:
            Yvar = self.noise_surface(X)
        self.options, self.seed, self.known_noise = options, seed, Yvar is not None
        self.noise_rule, self._kernel_source = noise_rule, kernel_source
        self.kept = kept
        self.scaling = kept.scaling if kept else Scaling.of(X, Y, options.mean, options.roles)
        self.unmerged = with_groups(
            Data.of(X, Y, Yvar, self.scaling, options.mean, options.has_given_kernel)
        )
        self.data, self.scatter, least_noise = merge_duplicates(self.unmerged)
        self.n, self.d = self.data.U.shape
        self.learns_nugget = options.preset == "adaptive" or not self.known_noise
        self.least_nugget = 0 if self.known_noise else least_noise
        unit = float(self.scaling.y_std) ** 2
        self.log_nugget_bounds = noise_rule.log_bounds(unit, self.least_nugget)
        self.fits = earlier.fits if (earlier := previous or kept) else 0
        # Submodels on rows of their own are drawn afresh each time, as in the paper.
        is_warm = previous and previous.rows_seen and options.shares_rows and self._suits(previous)
        self.previous = previous if is_warm else None
        self.generator = _random.make_generator(seed, 1, self.fits)
        # Subsets that are not shared are drawn from the rows as given, as they are to predict.
        drawn_from = self.data if options.shares_rows else self.unmerged
        ordinary = len(self.scaling.ordinary)
        self.layout = options.layout(len(drawn_from), ordinary, _random.make_generator(seed, 2))
        self.m = len(kept.weights if kept else self.layout)
        self.subsets = draw_subsets(options.partition, drawn_from.y, self.m, options.max_rows, seed)
        if drawn_from is not self.data:
            self.subsets = [drawn_from.group[rows].unique() for rows in self.subsets]
        self.all_rows = torch.arange(self.n, device=X.device)

    def _suits(self, earlier: Learned) -> bool:
        """Whether a few steps can lead from an earlier fit to this one."""
        structure = earlier.hyperparameters[-1].structure
        return (
            earlier.has_given_kernel == self.options.has_given_kernel
            and (earlier.noise_surface is None) == (self.noise_surface is None)
            and (structure is None or structure.knows_tasks(self.data.S))
        )

    def is_given(self, i: int) -> bool:
        return i == 0 and self.options.has_given_kernel

    def has_trend(self, i: int) -> bool:
        """The default's dense submodel has one, until there are rows enough to do without."""
        is_default = self.options.embeddings is None and bool(self.scaling.ordinary)
        is_small = self.n <= WHOLE_ROWS and not self.is_pooled
        return is_default and is_small and self.layout[i][0] == "dense"

    def given_kernel(self, held: Tensor | None = None) -> GivenKernel:
        assert self._kernel_source is not None
        if held is not None:
            held = torch.isin(self.unmerged.group, held).nonzero()[:, 0]
        module, noise = self._kernel_source(held)
        if self.noise_surface is not None:  # The kernel's constant noise would count twice.
            noise = torch.zeros_like(noise)
        return GivenKernel.of(module, noise / self.scaling.y_std**2, self.scaling, self.data.X)

    def distinct_among(self, first_rows: int) -> int:
        """The number of merged rows that the first rows, as given, make."""
        if self.data is self.unmerged:
            return min(first_rows, self.n)
        return int(self.unmerged.group[:first_rows].max()) + 1

    @property
    def is_pooled(self) -> bool:
        return self.options.shares_rows and self.n > self.options.max_rows

    def least_noise(self, variance: float, noise: float) -> float:
        """For the covariance of a submodel with this prior variance and smallest noise."""
        least = SMOOTH_NOISE * (1 + variance)
        binds = noise < least or self.is_pooled  # Pooling divides the noise.
        return least if binds and self.options.preset == "adaptive" else 0.0

    def sources(self, i: int, held: Tensor | None = None) -> Tensor:
        """The rows that submodel `i` learns from, without the `held` ones if it can spare them."""
        rows = self.all_rows if self.options.shares_rows else self.subsets[i]
        if held is None:
            return rows
        if self.options.shares_rows:  # Their number is known, so no device need report it.
            spared = rows.index_fill(0, held, self.n).sort().values[: self.n - len(held)]
        else:
            spared = rows[~torch.isin(rows, held)]
        return spared if len(spared) else rows

    def sample(self, rows: Tensor, most: int) -> Tensor:
        if len(rows) <= min(most, WHOLE_ROWS):
            return rows
        # One order for all submodels, so that their likelihoods are comparable.
        generator = _random.make_generator(self.seed, 3, self.fits)
        return rows[_random.permutation(generator, rows, len(rows))[:most]]

    def block_rows(self, rows: Tensor, most: int = SAMPLE_ROWS) -> Tensor:
        """A sample of `rows`, as a batch of blocks whose likelihoods are summed."""
        rows = self.sample(rows, most)
        count = 1 if len(rows) <= WHOLE_ROWS else math.ceil(len(rows) / _BLOCK_ROWS)
        return rows[: len(rows) // count * count].view(count, -1)

    def blocks(self, rows: Tensor, most: int = SAMPLE_ROWS) -> Data:
        return self.data[self.block_rows(rows, most)]

    def mixed_blocks(self, hyperparameters: Hyperparameters, rows: Tensor, most: int) -> Data:
        """Blocks of neighbours, which show the fine detail and the noise, then random ones."""
        cells = Cells(hyperparameters, self.data, rows, int(1.4 * _BLOCK_ROWS))
        size = min(len(part) for part in cells.parts)
        count = max(1, min(most, len(rows)) // size // 2)
        near = torch.cat([cells.parts[i][:size] for i in cells.spread_over(count)])
        scattered = self.sample(rows[~torch.isin(rows, near)], len(near))
        return self.data[
            torch.cat([near, scattered[: len(scattered) // size * size]]).view(-1, size)
        ]
