"""Pictures of a run and its model. Each function draws on `ax`, or on new axes, and returns it."""

from botorch_mambo.plots._calls import plot_progress, plot_replications
from botorch_mambo.plots._front import plot_front
from botorch_mambo.plots._model import (
    plot_cross_validation,
    plot_importance,
    plot_slice,
    plot_submodels,
)

__all__ = [
    "plot_cross_validation",
    "plot_front",
    "plot_importance",
    "plot_progress",
    "plot_replications",
    "plot_slice",
    "plot_submodels",
]
