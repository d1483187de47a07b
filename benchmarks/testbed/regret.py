"""Regrets on the test bed, and their ratios between two methods."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import sem, t

from benchmarks.testbed.runs import Key, Run, Table

SCALE = "random"  # Where the optimum is unknown, this method's score sets the regret's scale.
CAP = np.log(10)  # No one problem may carry a figure.
_FLOOR = 1e-6
_MARGIN = 0.05


def log_regrets(runs: Mapping[str, Run]) -> dict[str, float]:
    """From the optimum, or else from below the best score by 5% of its lead over random search."""
    scores = {label: run.score for label, run in runs.items()}
    optimum, best = runs[SCALE].optimum, min(scores.values())
    if not best >= optimum - _FLOOR:
        optimum = best - _MARGIN * (max(scores[SCALE], np.median(list(scores.values()))) - best)
    return {label: float(np.log(max(score - optimum, _FLOOR))) for label, score in scores.items()}


def log_ratios(table: Table, label: str, other: str) -> dict[Key, float]:
    """Of the two methods' regrets on each problem that both have run, capped at tenfold."""
    shared = {key: runs for key, runs in table.items() if {label, other, SCALE} <= set(runs)}
    logs = {key: log_regrets(runs) for key, runs in sorted(shared.items())}
    return {key: float(np.clip(each[label] - each[other], -CAP, CAP)) for key, each in logs.items()}


class Ratio(NamedTuple):
    """A geometric mean over `count` problems, and its 95% interval."""

    mean: float
    low: float
    high: float
    count: int

    @classmethod
    def of(cls, logs: Mapping[Key, float], families: Iterable[str]) -> "Ratio | None":
        return cls.of_logs([each for (family, _), each in logs.items() if family in families])

    @classmethod
    def of_logs(cls, logs: Sequence[float]) -> "Ratio | None":
        if len(logs) < 2:
            return None
        mean, error = np.mean(logs), t.ppf(0.975, len(logs) - 1) * sem(logs)
        return cls(*np.exp([mean, mean - error, mean + error]), len(logs))

    def __str__(self) -> str:
        return f"{self.mean:.2f} ({self.low:.2f} to {self.high:.2f})"
