"""Bayesian optimisation of noisy black boxes with many inputs and many observations."""

from botorch_mambo import _pickle_names  # noqa: F401
from botorch_mambo.acquisition import TrustRegion, allocate_ocba
from botorch_mambo.loop import (
    Choice,
    MamBO,
    ParetoResult,
    Request,
    Result,
    StorageError,
    load_result,
    maximize,
    minimize,
    pareto,
)
from botorch_mambo.models import AggregatedEmbeddedGP, BasisMean

__all__ = [
    "AggregatedEmbeddedGP",
    "BasisMean",
    "Choice",
    "MamBO",
    "ParetoResult",
    "Request",
    "Result",
    "StorageError",
    "TrustRegion",
    "allocate_ocba",
    "load_result",
    "maximize",
    "minimize",
    "pareto",
]
