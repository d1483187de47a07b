"""The embeddings. Each family's file holds its start, its map and its prior."""

from collections.abc import Callable
from functools import partial

from torch import Generator, Tensor

from botorch_mambo import _random
from botorch_mambo.models._embeddings.additive import Additive, start_additive
from botorch_mambo.models._embeddings.base import Embedding
from botorch_mambo.models._embeddings.dense import Dense, start_dense
from botorch_mambo.models._embeddings.identity import Identity
from botorch_mambo.models._embeddings.linear import (
    MATRICES,
    EmbeddingFunction,
    Linear,
    own_matrix,
    start_linear,
)
from botorch_mambo.models._embeddings.low_rank import LowRank, start_low_rank
from botorch_mambo.models._embeddings.sparse import Sparse, start_sparse
from botorch_mambo.models._embeddings.uneven import Uneven, start_uneven

# A `state_dict` refers to these by position: only append.
FAMILIES = (Dense, Linear, Sparse, Additive, LowRank, Identity, Uneven)
_STARTS: dict[str, Callable[[Tensor, Tensor, Generator, int], Embedding]] = {
    "sparse": partial(start_sparse, strength=0.005),
    "mildly_sparse": partial(start_sparse, strength=0.1),
    "dense": start_dense,
    "uneven": start_uneven,
    "additive": start_additive,
    "low_rank": start_low_rank,
}
EMBEDDINGS = (*MATRICES, *_STARTS)


def start_embedding(
    choice: str | EmbeddingFunction,
    U: Tensor,
    y: Tensor,
    generator: Generator,
    dims: tuple[int, int],
    n: int,
) -> Embedding:
    """Start an embedding on a sample of the `n` rows its submodel learns from."""
    if not isinstance(choice, str):
        return start_linear(own_matrix(choice, U, y, generator))
    if choice in MATRICES:
        k = _random.between(generator, *(min(end, U.shape[1]) for end in dims))
        return start_linear(MATRICES[choice](U, k, generator))
    return _STARTS[choice](U, y, generator, n)
