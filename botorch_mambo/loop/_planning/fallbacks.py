"""Which failures of a fit or a search a run can go on from, and advice on those of the device."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from botorch.exceptions.errors import ModelFittingError
from botorch.exceptions.warnings import OptimizationWarning
from linear_operator.utils.errors import NanError, NotPSDError

# Any other error is a bug or a fault of the device, and would come again at every step.
NUMERICAL_FAILURES = (
    NotPSDError,
    NanError,
    torch.linalg.LinAlgError,
    np.linalg.LinAlgError,
    FloatingPointError,
    OverflowError,
    ModelFittingError,
)
# Most devices have no exception type for it.
_OUT_OF_MEMORY = re.compile("out of memory|not enough memory|allocate memory|alloc_failed", re.I)


def fall_back(error: Exception, what: str, fallback: str) -> None:
    warnings.warn(f"{what} failed ({error}); {fallback}.", OptimizationWarning, stacklevel=3)


@contextmanager
def device_advice() -> Iterator[None]:
    """Add the fix to an error that says the device lacks memory or an operation."""
    try:
        yield
    except NotImplementedError as error:
        error.add_note('If the device lacks an operation, use the CPU: pass `device="cpu"`.')
        raise
    except (RuntimeError, MemoryError) as error:
        has_type = isinstance(error, torch.OutOfMemoryError | MemoryError)
        if has_type or _OUT_OF_MEMORY.search(str(error)):
            error.add_note(
                "Lower `max_rows` in `model_options`, or ask for fewer points at a time."
            )
        raise
