"""The default, with one of its parts taken away."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.methods.ours import mambo
from benchmarks.trial import Trial
from botorch_mambo.acquisition._optimum import CHALLENGER, INCUMBENT, OptimumSearch
from botorch_mambo.acquisition._rule import GLOBAL
from botorch_mambo.loop._planning import planner


def _without(trial: Trial, *strategies: int) -> None:
    """These strategies earn nothing, so the others share their calls."""
    usual = OptimumSearch.earnings

    def earnings(*arguments: Any) -> np.ndarray:
        earned = usual(*arguments) + 1e-9
        earned[list(strategies)] = 0
        return earned

    with patch.object(OptimumSearch, "earnings", earnings):
        mambo(trial)


def _without_diagonal(trial: Trial) -> None:
    """The design keeps its three diagonal points, which the rivals get too."""
    with patch.object(planner, "further_along_diagonal", lambda ledger, _: ledger.matrix[:0]):
        mambo(trial)


ABLATIONS: dict[str, Callable[[Trial], None]] = {
    "no-aggregation": partial(mambo, model_options={"embedding": "mildly_sparse"}),
    "random-embeddings": partial(
        mambo, model_options={"embedding": "gaussian", "num_submodels": 4}
    ),
    "no-local": lambda trial: _without(trial, INCUMBENT, CHALLENGER),
    "no-global": lambda trial: _without(trial, GLOBAL),
    "no-restart": lambda trial: _without(trial, CHALLENGER),
    "no-ocba": partial(mambo, allocation=None),
    "no-diagonal": _without_diagonal,
}
