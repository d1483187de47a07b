"""The model's options, with the presets that fill in those left out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Generator

from botorch_mambo import _random
from botorch_mambo._arguments import check_choice, check_count
from botorch_mambo.models._embeddings import EMBEDDINGS, EmbeddingFunction
from botorch_mambo.models._fitting.weights import WEIGHTINGS, Weighting
from botorch_mambo.models._roles import NO_ROLES, Roles
from botorch_mambo.models._scaling import BasisMean, Mean
from botorch_mambo.models._submodels.given_kernel import GIVEN
from botorch_mambo.models._submodels.kernels import KERNELS
from botorch_mambo.models._subsets import PARTITIONS, Partition

PRESETS = ("adaptive", "paper")
_DEFAULT_KERNELS = {"mildly_sparse": "matern", "dense": "matern", "low_rank": "matern"}
_MAX_LOW_RANK_INPUTS = 2000


def _as_range(name: str, value: int | Sequence[int]) -> tuple[int, int]:
    ends = list(value) if isinstance(value, Sequence) else [value, value]
    if len(ends) != 2:
        raise ValueError(f"`{name}` is {value!r}; pass an integer or a (low, high) pair.")
    check_count(name, ends[0], 1)
    check_count(name, ends[1], ends[0])
    return ends[0], ends[1]


@dataclass(frozen=True)
class ModelOptions:
    preset: str
    embeddings: tuple[str | EmbeddingFunction, ...] | None
    partition: str | Partition
    weighting: str | Weighting
    kernel: str | None
    mean: Mean
    num_submodels: tuple[int, int] | None
    embedding_dim: tuple[int, int]
    max_rows: int
    has_given_kernel: bool = False
    roles: Roles = NO_ROLES

    @classmethod
    def of(
        cls,
        preset: str,
        embedding: str | EmbeddingFunction | Sequence[str | EmbeddingFunction] | None,
        partition: str | Partition | None,
        weighting: str | Weighting | None,
        kernel: str | None,
        mean: str | BasisMean,
        num_submodels: int | tuple[int, int] | None,
        embedding_dim: int | tuple[int, int],
        max_rows: int,
    ) -> "ModelOptions":
        check_choice("preset", preset, PRESETS)
        paper = preset == "paper"
        embeddings: tuple[Any, ...] | None = ("gaussian",) if paper else None
        if embedding is not None:
            embeddings = tuple(embedding) if isinstance(embedding, list | tuple) else (embedding,)
            for each in embeddings or [embedding]:
                check_choice("embedding", each, EMBEDDINGS, custom=True)
        partition = partition or ("disjoint" if paper else "overlapping")
        weighting = weighting or ("bayes" if paper else "stacking")
        kernel = kernel or ("rbf" if paper else None)
        check_choice("partition", partition, PARTITIONS, custom=True)
        check_choice("weighting", weighting, WEIGHTINGS, custom=True)
        check_choice("kernel", kernel or "rbf", KERNELS)
        if not isinstance(mean, BasisMean) and mean not in ("constant", "linear"):
            raise ValueError(f"`mean` is {mean!r}; use 'constant', 'linear' or a `BasisMean`.")
        check_count("max_rows", max_rows, 8)
        counts = None if num_submodels is None else _as_range("num_submodels", num_submodels)
        dims = _as_range("embedding_dim", embedding_dim)
        return cls(preset, embeddings, partition, weighting, kernel, mean, counts, dims, max_rows)

    @property
    def holds_out(self) -> bool:
        return self.preset == "adaptive" or self.weighting == "stacking"

    @property
    def shares_rows(self) -> bool:
        return self.partition == "overlapping"

    def layout(
        self, n: int, d: int, generator: Generator
    ) -> list[tuple[str | EmbeddingFunction, str]]:
        """The embedding and the kernel of each submodel, for `d` ordinary inputs."""
        embeddings = self.embeddings
        if embeddings is None and not d:
            embeddings = ("dense",)
        elif embeddings is None:
            few = n < max(30, 1.5 * d)
            embeddings = ("sparse", "uneven" if few else "mildly_sparse", "dense", "additive")
            if 2 < d <= _MAX_LOW_RANK_INPUTS and not few:
                embeddings += ("low_rank",)
        m = len(embeddings)
        if self.num_submodels is not None:
            m = _random.between(generator, *self.num_submodels)
        elif self.partition == "disjoint":
            m = max(m, min(_random.between(generator, 2, 6), n // 5))
        if self.partition == "disjoint":
            # A share can be twice the mean one.
            m = min(n, max(m, math.ceil(2 * n / self.max_rows) if n > self.max_rows else 1))
        chosen = [embeddings[i % len(embeddings)] for i in range(m)]
        own = [(each, self.kernel or _DEFAULT_KERNELS.get(str(each), "rbf")) for each in chosen]
        # The given kernel comes first, so that it keeps its place as others are added.
        return [(GIVEN, GIVEN), *own] if self.has_given_kernel else own
