"""Markdown tables."""

from collections.abc import Iterable, Sequence

import numpy as np


def number(value: float) -> str:
    return (
        f"{value:,.0f}"
        if abs(value) >= 100
        else np.format_float_positional(
            value, precision=2 + (abs(value) >= 1), fractional=False, trim="-"
        )
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return "–" if value is None else number(value) if isinstance(value, float) else str(value)

    rows = list(rows)
    if not rows:
        return "Not run yet.\n"
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(cell, line)) + " |\n" for line in lines)
