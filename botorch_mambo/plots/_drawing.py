"""What the plots share."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from botorch_mambo._extras import require

_pyplot = require("matplotlib.pyplot", "plot")
BASELINE = "C2"  # Every plot marks `x0` in this colour.


def axes_for(ax: Any, inches: float | None = None, **labels: str) -> Any:
    """`ax`, or new axes: of the usual size, or on a square figure of so many `inches`."""
    size = None if inches is None else (inches, inches)
    ax = _pyplot.subplots(layout="constrained", figsize=size)[1] if ax is None else ax
    ax.set(**labels)
    return ax


def as_text(labels: Iterable[Any]) -> None:
    """Keep Matplotlib from reading what lies between two dollar signs as mathematics."""
    for label in labels:
        label.set_parse_math(False)


def cloud(count: int) -> dict[str, Any]:
    """Dots that get smaller and fainter as they crowd."""
    size = float(np.clip(3000 / max(count, 1), 2, 14))
    return {"s": size, "alpha": 0.25 + size / 30, "linewidths": 0, "rasterized": True}
