"""A screen measures many changes of the search's settings in one experiment.

Each problem is run twice: with a random half of the changes, and with the other half. The
difference in log regret, regressed on the changes, gives each one's effect from all the runs.
"""

import tomllib
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.testbed.methods import with_settings
from benchmarks.testbed.regret import log_ratios
from benchmarks.testbed.runs import Key, Run, Table, run_one

_SPARE_PAIRS = 10


class Screen:
    """From a TOML file that maps each change's name to a table of settings."""

    def __init__(self, path: Path) -> None:
        self.changes: dict[str, dict[str, Any]] = tomllib.loads(path.read_text())
        self.name, self.labels = path.stem, (f"{path.stem}+", f"{path.stem}-")

    def signs(self, key: Key) -> np.ndarray:
        """1 for the changes that the problem's first run has, and -1 for those of its second."""
        rng = np.random.default_rng([key[1], *key[0].encode(), *self.name.encode()])
        return rng.choice([-1, 1], len(self.changes))

    def run_pair(self, key: Key) -> list[Run]:
        runs = []
        for label, side in zip(self.labels, (1, -1), strict=True):
            settings = {}
            for change, sign in zip(self.changes.values(), self.signs(key), strict=True):
                settings |= change if sign == side else {}
            runs.append(run_one(key, label, partial(with_settings, settings)))
        return runs

    def effects(self, table: Table, families: list[str]) -> tuple[int, np.ndarray, np.ndarray]:
        """The number of pairs, and each change's effect on log regret with its standard error."""
        logs = {k: v for k, v in log_ratios(table, *self.labels).items() if k[0] in families}
        if len(logs) < len(self.changes) + _SPARE_PAIRS:
            return 0, np.empty(0), np.empty(0)
        signs, ratios = np.array([self.signs(key) for key in logs]), np.array([*logs.values()])
        inverse = np.linalg.pinv(signs.T @ signs)
        means = inverse @ signs.T @ ratios
        scatter = np.square(ratios - signs @ means).sum() / (len(logs) - len(self.changes))
        return len(logs), means, np.sqrt(scatter * inverse.diagonal())

    def rows(self, table: Table, groups: dict[str, list[str]]) -> list[list[str]]:
        """The regret with each change over that without it. Stars mark 2 and 3 standard errors."""
        found = {name: self.effects(table, families) for name, families in groups.items()}
        found = {f"{name} ({each[0]})": each[1:] for name, each in found.items() if each[0]}
        rows = [["Change", *found]]
        for i, name in enumerate(self.changes):
            rows.append([name, *(_starred(m[i], e[i]) for m, e in found.values())])
        return [*rows, ["Standard error", *(f"{e.mean():.2f}" for _, e in found.values())]]


def _starred(mean: float, error: float) -> str:
    return f"{np.exp(mean):.2f}" + "*" * sum(abs(mean) >= z * error for z in (2, 3))
