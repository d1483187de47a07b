"""An experiment's runs as one CSV file, which several processes can add to at once."""

import csv
import fcntl
from collections.abc import Mapping
from pathlib import Path

KEY = ("problem", "method", "budget", "seed")
COLUMNS = (*KEY, "seconds", "scores")


def read_runs(path: Path) -> dict[tuple[str, str, int, int], dict]:
    """By problem, method, budget and seed: the optimiser's `seconds`, and `scores` by calls."""
    if not path.exists():
        return {}
    with path.open() as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        rows = list(csv.DictReader(file))
    return {
        (row["problem"], row["method"], int(row["budget"]), int(row["seed"])): {
            "seconds": float(row["seconds"]),
            "scores": {
                int(calls): float(score)
                for calls, score in (pair.split(":") for pair in row["scores"].split())
            },
        }
        for row in rows
    }


def add_run(path: Path, key: tuple, seconds: float, scores: Mapping[int, float]) -> None:
    """The file stays sorted, so that its history is easy to read."""
    pairs = " ".join(f"{calls}:{score:.6g}" for calls, score in scores.items())
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        lines = [*file.readlines()[1:], ",".join(map(str, (*key, f"{seconds:.3g}", pairs))) + "\n"]
        file.truncate(0)
        file.writelines([",".join(COLUMNS) + "\n", *sorted(lines)])
