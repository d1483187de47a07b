"""MamBO in Optuna."""

from botorch_mambo._extras import require
from botorch_mambo._versioned import publish

require("optuna", "optuna")

from botorch_mambo.optuna._sampler import MamBOSampler  # noqa: E402

__all__ = ["MamBOSampler"]

publish(MamBOSampler, __name__)
