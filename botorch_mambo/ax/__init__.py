"""MamBO in Ax. Importing this package also lets Ax save and load clients that use it."""

from botorch_mambo._extras import require

require("ax", "ax")

from botorch_mambo.ax._replications import attach_replications  # noqa: E402
from botorch_mambo.ax._strategy import mambo_generation_strategy  # noqa: E402

__all__ = ["attach_replications", "mambo_generation_strategy"]
