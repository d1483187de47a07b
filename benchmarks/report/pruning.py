"""From the runs with and without a pruner to their tables."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from benchmarks.report.markdown import number, table
from benchmarks.table import read_cases

OURS = "pruned-mambo"
METHODS = [OURS, "pruned-tpe", "mambo"]
_RESAMPLES = 2000


def _regrets(cases: Mapping[str, dict]) -> dict[str, np.ndarray]:
    """For each model, `methods x seeds`: the loss above the lowest that any run has found."""
    losses: dict[str, dict[str, dict[str, float]]] = {}
    for key, run in cases.items():
        model, method, seed = key.split("/")
        losses.setdefault(model, {}).setdefault(seed, {})[method] = run["loss"]
    regrets = {}
    for model, seeds in losses.items():
        best = min(loss for each in seeds.values() for loss in each.values())
        whole = [each for each in seeds.values() if each.keys() >= set(METHODS)]
        if whole:
            regrets[model] = np.array([[each[m] - best for each in whole] for m in METHODS])
    return regrets


def tables_of(cases: Mapping[str, dict]) -> dict[str, str]:
    """Median regrets. The last row has the geometric mean of their ratios, and its 95% interval."""
    generator, rows, logs = np.random.default_rng(0), [], []
    for model, regrets in _regrets(cases).items():
        seeds = regrets.shape[1]
        draws = np.vstack([np.arange(seeds), generator.integers(seeds, size=(_RESAMPLES, seeds))])
        medians = np.median(regrets[:, draws], -1).clip(1e-12)
        logs.append(np.log(medians[0] / medians[1:]))
        rows.append([model, seeds, *medians[:, 0].tolist(), *np.exp(logs[-1][:, 0]).tolist()])
    if rows:
        ratios = [
            "{} ({} to {})".format(*map(number, [each[0], *np.quantile(each, [0.025, 0.975])]))
            for each in np.exp(np.mean(logs, 0))
        ]
        rows.append(["All", *[None] * (1 + len(METHODS)), *ratios])
    header = ["Model", "Seeds", "Ours, pruned", "TPE, pruned", "Ours, not pruned"]
    return {"pruning": table([*header, "Over TPE", "Over not pruned"], rows)}


def tables(results: Path) -> dict[str, str]:
    return tables_of(read_cases(results / "pruning.jsonl"))
