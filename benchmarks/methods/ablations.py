"""The default, with one of its parts taken away."""

from collections.abc import Callable
from functools import partial

from benchmarks.methods.ours import mambo
from benchmarks.trial import Trial

ABLATIONS: dict[str, Callable[[Trial], None]] = {
    "no-aggregation": partial(mambo, model_options={"embedding": "mildly_sparse"}),
    "random-embeddings": partial(
        mambo, model_options={"embedding": "gaussian", "num_submodels": 4}
    ),
    "no-ocba": partial(mambo, allocation=None),
}
