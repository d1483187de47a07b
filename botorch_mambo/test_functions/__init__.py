"""The paper's test problems, hidden in a unit cube of any dimension."""

from botorch_mambo.test_functions._embedded import (
    Branin,
    Camel,
    Eggholder,
    EmbeddedProblem,
    Hartmann6,
    Price,
)

__all__ = ["Branin", "Camel", "Eggholder", "EmbeddedProblem", "Hartmann6", "Price"]
