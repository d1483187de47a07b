"""Rivals for whole numbers and unordered options, from the lowest starting value."""

import numpy as np
import torch
from torch import Tensor

from benchmarks.rivals.start import Record
from benchmarks.trial import Trial

_STEP = 0.2  # of each range, as for `cma`


def _cells(count: int) -> np.ndarray:
    return (np.arange(count) + 0.5) / count


def _level(x: Tensor, count: int) -> int:
    return min(int(x * count), count - 1)


def cat_cma_with_margin(trial: Trial) -> None:
    """`cmaes.CatCMAwM`, which shows no mean, and answers with its lowest value."""
    from cmaes import CatCMAwM

    record, levels, categorical = Record(trial), trial.levels, list(trial.categorical)
    continuous = [i for i in range(trial.dim) if i not in levels]
    integer = [i for i in levels if i not in categorical]
    start, options = record.lowest, {}
    if ordered := continuous + integer:
        options |= {"mean": start[ordered].numpy(), "sigma": _STEP, "cov": np.eye(len(ordered))}
    if categorical:  # Half of each input's probability starts on the option of the lowest value.
        chances = np.zeros((len(categorical), max(levels[i] for i in categorical)))
        for row, i in zip(chances, categorical, strict=True):
            row[: levels[i]] = 0.5 / levels[i]
            row[_level(start[i], levels[i])] += 0.5
        options |= {"c_space": [levels[i] for i in categorical], "cat_param": chances}
    strategy = CatCMAwM(
        x_space=[[0, 1]] * len(continuous) or None,
        z_space=[_cells(levels[i]) for i in integer] or None,
        seed=trial.seed,
        **options,
    )

    def in_cube(solution: CatCMAwM.Solution) -> np.ndarray:
        x = np.empty(trial.dim)
        x[continuous], x[integer] = solution.x, solution.z
        for row, i in enumerate(categorical):
            x[i] = _cells(levels[i])[solution.c[row].argmax()]
        return x

    while trial.remaining:
        solutions = [strategy.ask() for _ in range(strategy.population_size)]
        values = record.evaluate(record.X.new_tensor(np.array([in_cube(s) for s in solutions])))
        if len(values) == len(solutions):
            strategy.tell(list(zip(solutions, values.tolist(), strict=True)))
        trial.recommend(record.lowest)


def one_at_a_time(trial: Trial) -> None:
    """Changes each input in turn, in random order, and keeps a change that lowers the value.

    An option changes to another not tried lately. An ordered input keeps its step after a success,
    and reverses it after a failure. Two failures halve it, down to one level.
    """
    record, rng = Record(trial), np.random.default_rng(trial.seed)
    steps, failures = _STEP * rng.choice([-1, 1], trial.dim), np.zeros(trial.dim, int)
    untried: dict[int, list[int]] = {}

    def changed(x: Tensor, i: int) -> float:
        if not (count := trial.levels.get(i)):
            return float((x + steps[i]).clamp(0, 1))
        level = _level(x, count)
        if i in trial.categorical:
            others = [each for each in rng.permutation(count) if each != level]
            untried[i] = untried.get(i) or others
            return _cells(count)[untried[i].pop()]
        jump = int(np.sign(steps[i])) * max(1, round(abs(steps[i]) * count))
        return _cells(count)[np.clip(level + jump, 0, count - 1)]

    while True:
        for i in rng.permutation(trial.dim).tolist():
            trial.recommend(record.lowest)
            if not trial.remaining:
                return
            x, least = record.lowest.clone(), record.y.min()
            x[i] = changed(x[i], i)
            if not torch.equal(x, record.lowest) and record.evaluate(x[None]) < least:
                failures[i] = 0
            else:
                failures[i] += 1
                steps[i] *= -1 if failures[i] % 2 else -0.5
