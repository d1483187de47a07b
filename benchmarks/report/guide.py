"""Run the code of docs/guide.md, and put what it prints and draws into that page."""

import io
import re
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib.pyplot as plt

_CELL = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)


def rerun(docs: Path) -> dict:
    """Returns the variables that the code leaves."""
    page, pictures, variables = docs / "guide.md", docs / "guide", {}

    def with_output(cell: re.Match) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            exec(cell[2], variables)
        return cell[1] + (f"\n```text\n{text}```\n" if (text := printed.getvalue()) else "")

    pictures.mkdir(exist_ok=True)
    text = page.read_text()
    with chdir(pictures), plt.rc_context({"figure.figsize": (6.4, 3.8)}):
        text = _CELL.sub(with_output, text)
    plt.close("all")
    page.write_text(text)
    return variables
