"""SciPy's L-BFGS-B, kept from competing with torch for the cores."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize
from threadpoolctl import ThreadpoolController  # A dependency of BoTorch.


@cache
def _scipy_blas() -> Any:
    """NumPy's copy has the same prefix, and an objective on another thread may be using it."""
    controller = ThreadpoolController()
    paths = [
        pool["filepath"]
        for pool in controller.info()
        if pool["prefix"] == "libscipy_openblas"
        and "numpy" not in Path(pool["filepath"]).parent.name
    ]
    return controller.select(filepath=paths)


def one_scipy_thread() -> AbstractContextManager[Any]:
    """SciPy's idle threads spin while torch's work, which makes a run several times slower."""
    return _scipy_blas().limit(limits=1)


def lbfgs(
    loss_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    low: Any,
    high: Any,
    **options: float,
) -> np.ndarray:
    with one_scipy_thread():
        bounds = Bounds(low, high)
        return minimize(
            loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x
