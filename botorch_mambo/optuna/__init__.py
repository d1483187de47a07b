"""MamBO in Optuna."""

from botorch_mambo._extras import require

require("optuna", "optuna")

from botorch_mambo.optuna._sampler import MamBOSampler  # noqa: E402

__all__ = ["MamBOSampler"]

MamBOSampler.__module__ = __name__  # A pickle names a class by its `__module__`.
