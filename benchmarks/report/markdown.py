"""Markdown tables."""

from collections.abc import Iterable, Sequence

import numpy as np


def number(value: float) -> str:
    if abs(value) >= 100:
        return f"{value:,.0f}"
    digits = 3 if abs(value) >= 1 else 2
    return np.format_float_positional(value, precision=digits, fractional=False, trim="-")


def median_cells(samples: Sequence[np.ndarray]) -> list[str | None]:
    """Medians with their seed counts, the lowest in bold."""
    best = min((np.median(each) for each in samples if len(each)), default=0)

    def cell(scores: np.ndarray) -> str:
        bold = "**" if np.median(scores) == best else ""
        return f"{bold}{number(np.median(scores))}{bold} ({len(scores)})"

    return [cell(each) if len(each) else None for each in samples]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        return "–" if value is None else number(value) if isinstance(value, float) else str(value)

    rows = list(rows)
    if not rows:
        return "Not run yet.\n"
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(cell, line)) + " |\n" for line in lines)
