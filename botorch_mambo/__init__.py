"""Bayesian optimisation of noisy black boxes with many inputs and many observations."""

from botorch_mambo.acquisition import allocate_ocba
from botorch_mambo.loop import MamBO, Request, Result, StorageError, maximize, minimize
from botorch_mambo.models import AggregatedEmbeddedGP, BasisMean

__all__ = [
    "AggregatedEmbeddedGP",
    "BasisMean",
    "MamBO",
    "Request",
    "Result",
    "StorageError",
    "allocate_ocba",
    "maximize",
    "minimize",
]
