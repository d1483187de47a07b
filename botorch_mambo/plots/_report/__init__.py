"""A result as one HTML page, which needs no network."""

import os
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from botorch_mambo.loop import ParetoResult, Result
from botorch_mambo.plots._report.contents import contents_of


def write_report(result: Result | ParetoResult, path: str | os.PathLike[str]) -> None:
    """The template escapes everything, so users' names and error texts stay text."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f'`path` is {path!r}; pass a file path, such as "report.html".')
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = environment.from_string(files(__name__).joinpath("page.html").read_text("utf-8"))
    page = template.render(contents_of(result))
    # An error's text may hold a lone surrogate, from a file name that is not UTF-8.
    Path(path).expanduser().write_text(page, encoding="utf-8", errors="replace")
