"""The optimisation loop.

Inside this package lower values are better, whatever the user's direction. The surrogate alone
sees them negated, because BoTorch maximises.
"""

from botorch_mambo._space.choice import Choice
from botorch_mambo.loop._loading import load_result
from botorch_mambo.loop._mambo import MamBO, Request
from botorch_mambo.loop._minimize import maximize, minimize, pareto
from botorch_mambo.loop._results.front import ParetoResult
from botorch_mambo.loop._results.result import Result
from botorch_mambo.loop._storage.run_file import StorageError

__all__ = [
    "Choice",
    "MamBO",
    "ParetoResult",
    "Request",
    "Result",
    "StorageError",
    "load_result",
    "maximize",
    "minimize",
    "pareto",
]
