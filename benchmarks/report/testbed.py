"""Tables of the search on the test bed."""

from pathlib import Path


def tables(results: Path) -> dict[str, str]:
    return {}
