"""The default, with one of its parts taken away."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.methods.ours import mambo
from benchmarks.trial import Trial
from botorch_mambo.acquisition._search import GLOBAL, HOME, RESTART, Search


def _reassigned(trial: Trial, source: int, target: int) -> None:
    """One strategy's calls go to another."""
    usual = Search.shares

    def shares(*arguments: Any) -> np.ndarray:
        moved = usual(*arguments)
        moved[target], moved[source] = moved[target] + moved[source], 0
        return moved

    with patch.object(Search, "shares", shares):
        mambo(trial)


ABLATIONS: dict[str, Callable[[Trial], None]] = {
    "no-aggregation": partial(mambo, model_options={"embedding": "mildly_sparse"}),
    "random-embeddings": partial(
        mambo, model_options={"embedding": "gaussian", "num_submodels": 4}
    ),
    "no-local": partial(_reassigned, source=HOME, target=GLOBAL),
    "no-global": partial(_reassigned, source=GLOBAL, target=HOME),
    "no-restart": partial(_reassigned, source=RESTART, target=HOME),
    "no-ocba": partial(mambo, allocation=None),
}
