"""The optimisation loop.

Inside this package lower values are better, whatever the user's direction. The surrogate alone
sees them negated, because BoTorch maximises.
"""

from botorch_mambo.loop._mambo import MamBO, Request
from botorch_mambo.loop._minimize import maximize, minimize
from botorch_mambo.loop._result import Result
from botorch_mambo.loop._storage import StorageError

__all__ = ["MamBO", "Request", "Result", "StorageError", "maximize", "minimize"]
