"""Plots as images that a page can hold."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


class Picture(NamedTuple):
    source: str
    caption: str


def picture(draw: Callable[[Any], Any], caption: str, inches: tuple[float, float]) -> Picture:
    """`draw` gets the axes. The browser sets the text, so a name in any script shows."""
    figure, buffer = Figure(figsize=inches, layout="constrained"), io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|.* does not support .* natively")
        warnings.filterwarnings("ignore", "constrained_layout not applied")
        draw(figure.subplots())
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    svg = _NOT_IN_XML.sub(" ", buffer.getvalue()).encode(errors="replace")
    return Picture(f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}", caption)
