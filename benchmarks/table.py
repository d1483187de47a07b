"""An experiment's results as one sorted file, which several processes can add to at once.

Scores against calls go in a CSV file, and other measurements in one with a line of JSON a case.
"""

import csv
import fcntl
import json
from collections.abc import Mapping
from pathlib import Path

Key = str | tuple[str, str, int, int]  # a case's name, or a run's `KEY`
KEY = ("problem", "method", "budget", "seed")
COLUMNS = (*KEY, "seconds", "scores")
_POINT_BY_POINT = ("values", "means", "sems")  # of a Pareto front, and too long to show


def _lines(path: Path) -> list[str]:
    if not path.exists():
        return []
    with path.open() as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        return file.readlines()


def _add_line(path: Path, line: str, header: list[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        lines = [*file.read().splitlines()[len(header) :], line]
        file.truncate(0)
        file.writelines(f"{each}\n" for each in [*header, *sorted(lines)])


def read_cases(path: Path) -> dict[str, dict]:
    return dict(map(json.loads, _lines(path)))


def add_case(path: Path, name: str, result: dict) -> None:
    rounded = json.loads(json.dumps(result), parse_float=lambda text: float(f"{float(text):.6g}"))
    _add_line(path, json.dumps([name, rounded]), [])


def read_runs(path: Path) -> dict[tuple[str, str, int, int], dict]:
    """By problem, method, budget and seed: the optimiser's `seconds`, and `scores` by calls."""
    return {
        (row["problem"], row["method"], int(row["budget"]), int(row["seed"])): {
            "seconds": float(row["seconds"]),
            "scores": {
                int(calls): float(score)
                for calls, score in (pair.split(":") for pair in row["scores"].split())
            },
        }
        for row in csv.DictReader(_lines(path))
    }


def add_run(path: Path, key: tuple, seconds: float, scores: Mapping[int, float]) -> None:
    pairs = " ".join(f"{calls}:{score:.6g}" for calls, score in scores.items())
    _add_line(path, ",".join(map(str, (*key, f"{seconds:.3g}", pairs))), [",".join(COLUMNS)])


def is_stored(path: Path, key: Key) -> bool:
    return key in (read_cases(path) if isinstance(key, str) else read_runs(path))


def store(path: Path, key: Key, result: dict) -> str:
    """Add a case or a run, and describe it. A run's `excess` over its limits has its own row."""
    if isinstance(key, str):
        add_case(path, key, result)
        brief = {name: value for name, value in result.items() if name not in _POINT_BY_POINT}
        return f"{key} {brief}"
    problem, method, budget, seed = key
    if "excess" in result:
        add_run(path, (f"{problem}-excess", *key[1:]), result["seconds"], result["excess"])
    add_run(path, key, result["seconds"], result["score"])
    outcome = f"{result['score'][budget]:.4g} in {result['seconds']:.0f} s"
    return f"{problem} {method} {budget} {seed} {outcome}"
