"""Which failures of a fit or a search a run can go on from."""

import warnings

import numpy as np
import torch
from botorch.exceptions.errors import ModelFittingError
from botorch.exceptions.warnings import OptimizationWarning

NUMERICAL_FAILURES = (RuntimeError, ArithmeticError, np.linalg.LinAlgError, ModelFittingError)


def fall_back(error: Exception, what: str, fallback: str) -> None:
    """Warn, or raise again if the device is at fault, as it would be at every later step."""
    if isinstance(error, torch.OutOfMemoryError) or "allocate memory" in str(error):
        error.add_note("Lower `max_rows` in `model_options`, or ask for fewer points at a time.")
        raise error
    if isinstance(error, NotImplementedError):
        error.add_note("If the device lacks an operation, pass float64 `bounds` on the CPU.")
        raise error
    warnings.warn(f"{what} failed ({error}); {fallback}.", OptimizationWarning, stacklevel=3)
