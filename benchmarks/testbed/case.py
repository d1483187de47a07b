"""One problem of the test bed, and the helpers that the families build theirs with."""

import itertools
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from benchmarks.problems.base import Problem

Function = Callable[[np.ndarray], float]
Simulator = Callable[[np.ndarray, int], float]
_FIRST_SEARCH_STREAM = 10_000  # The streams below this one score the answer.


@dataclass
class Case:
    """A function to minimise on the unit cube.

    Attributes:
        draw: One call, on a given random stream.
        truth: The mean of the calls at a point.
        optimum: The least `truth`, if it is known.
        levels: For each input, its number of values, or 0 if it is continuous. Each value has a
            cell of equal width.
        unordered: The discrete inputs whose values have no order.
        measure: Under outcome constraints, one call's `cost` and other metrics, which must be zero
            or less on average. `draw` and `truth` then add a price for breaking them.
    """

    kind: str
    dim: int
    budget: int
    draw: Simulator
    truth: Function
    optimum: float | None = None
    levels: Sequence[int] = ()
    unordered: Sequence[int] = ()
    measure: Callable[[np.ndarray, int], dict[str, float]] | None = None
    limited: Sequence[str] = ()
    is_noisy: bool = True

    def as_problem(self) -> Problem:
        streams = itertools.count(_FIRST_SEARCH_STREAM)
        return Problem(
            self.dim,
            self.dim,
            observe=lambda x: float(self.draw(x.numpy().clip(0, 1), next(streams))),
            score=lambda x: float(self.truth(x.numpy().clip(0, 1))),
            levels={i: int(count) for i, count in enumerate(self.levels) if count},
            is_noisy=self.is_noisy,
            categorical=list(self.unordered),
            measure=self.measure and (lambda x: self.measure(x.numpy(), next(streams))),
            limits=dict.fromkeys(self.limited, (None, 0.0)),
        )


def whole(x: np.ndarray, levels: Any) -> np.ndarray:
    """The level in whose cell each input lies."""
    return np.minimum((x * levels).astype(int), np.subtract(levels, 1))


def pick(rng: Generator, *options: Any) -> Any:
    return options[rng.integers(len(options))]


def with_noise(
    kind: str,
    regret: Function,
    dim: int,
    budget: int,
    rng: Generator,
    noises: Sequence[str],
    **fields: Any,
) -> Case:
    """A formula, with noise that is constant, or grows with the regret or with its root."""
    noise = pick(rng, *noises)
    good = np.quantile([regret(x) for x in rng.random((60, dim))], 0.1)
    shares = {"none": 0, "relative": pick(rng, 0.05, 0.2), "constant": pick(rng, 0.003, 0.03)}
    share = shares.get(noise, 0.1)

    def draw(x: np.ndarray, stream: int) -> float:
        value, z = regret(x), np.random.default_rng(stream).normal()
        if noise == "relative":
            return value * np.exp(share * z - share**2 / 2)
        size = good if noise == "constant" else np.sqrt(abs(good * value)) + 0.1 * good
        return value + share * z * size

    return Case(
        f"{kind}, noise {noise}", dim, budget, draw, regret, 0.0, **fields, is_noisy=noise != "none"
    )


def simulated(
    kind: str, dim: int, budget: int, draw: Simulator, checks: int, **fields: Any
) -> Case:
    """The truth is the mean over `checks` streams that no optimiser sees."""

    def truth(x: np.ndarray) -> float:
        return float(np.mean([draw(x, stream) for stream in range(checks)]))

    return Case(kind, dim, budget, draw, truth, **fields)


def replicate(model: Any, stream: int, count: int = 1, **factors: Any) -> list[dict[str, Any]]:
    """The responses of `count` replications of one of SimOpt's models."""
    model.factors.update(factors)
    model.before_replicate([random.Random(10 * stream + i) for i in range(model.n_rngs)])
    return [model.replicate()[0] for _ in range(count)]
