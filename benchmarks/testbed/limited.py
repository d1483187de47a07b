"""The family `limited`: a cost, and noisy metrics whose means must be zero or less.

An answer's score is its mean cost plus a price for each unit by which a mean breaks its limit. The
price is a few times what that unit saves, so it never pays to break a limit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.testbed.case import Case, pick, replicate
from benchmarks.testbed.operations import facilities
from benchmarks.testbed.simulation import activity_network, inventories


class Limited(NamedTuple):
    """`draw` gives the cost and then each limited metric."""

    kind: str
    dim: int
    draw: Callable[[np.ndarray, int], list[float]]
    prices: list[float]
    checks: int


def _deadlines(rng: Generator) -> Limited:
    nodes = pick(rng, 6, 10, 16)
    model, costs = activity_network(nodes, rng)
    watched = np.array([nodes // 2, 3 * nodes // 4 + 1])
    deadlines = rng.uniform(0.55, 0.8) * watched

    def draw(x: np.ndarray, stream: int) -> list[float]:
        means = 0.05 + 5 * x
        (responses,) = replicate(model, stream, arc_means=tuple(means))
        times = dict(
            zip(responses["topo_order"], responses["longest_path_to_all_nodes"], strict=True)
        )
        late = [times[node] for node in watched] - deadlines
        return [responses["longest_path_length"] + costs @ (1 / means), *late]

    return Limited("deadlines", len(costs), draw, [20.0, 20.0], 1000)


def _stockouts(rng: Generator) -> Limited:
    n = pick(rng, 3, 6, 10)
    days = facilities(n, rng)

    def draw(x: np.ndarray, stream: int) -> list[float]:
        return [400 * x.mean(), np.mean([day["stockout_flag"] for day in days(x, stream)]) - 0.2]

    return Limited("stockouts", n, draw, [400.0], 200)


def _service_levels(rng: Generator) -> Limited:
    count = pick(rng, 1, 2, 4)
    responses = inventories(count, rng)

    def draw(x: np.ndarray, stream: int) -> list[float]:
        runs = responses(x, stream)
        cost = sum(each["avg_order_costs"] + each["avg_holding_costs"] for each in runs)
        return [cost, *(0.85 - each["on_time_rate"] for each in runs)]

    return Limited("service levels", 2 * count, draw, [8000.0] * count, 200)


def _curved_limits(rng: Generator) -> Limited:
    """A bowl whose optimum lies on curved limits, each with a Lagrange multiplier of 1."""
    dim, count, noise = pick(rng, 4, 10, 20, 40), pick(rng, 1, 3), pick(rng, 0.01, 0.1)
    best, normals = rng.uniform(0.2, 0.8, dim), rng.normal(size=(count, dim))
    curvatures = rng.lognormal(0, 1, (1 + count, dim)) * ([[2.0]] + [[0.2]] * count)
    slopes = np.vstack([-normals.sum(0), normals])

    def draw(x: np.ndarray, stream: int) -> list[float]:
        errors = noise * np.random.default_rng(stream).normal(size=1 + count)
        if stream == 0:  # This stream alone scores the answer.
            errors[:] = 0
        return list(slopes @ (x - best) + curvatures @ (x - best) ** 2 + errors)

    return Limited("curved limits", dim, draw, [4.0] * count, 1)


def limited(number: int, rng: Generator) -> Case:
    model = (_deadlines, _stockouts, _service_levels, _curved_limits)[number % 4](rng)
    names = [f"limit {i + 1}" for i in range(len(model.prices))]

    def priced(values: np.ndarray) -> float:
        return float(values[0] + values[1:].clip(0) @ model.prices)

    return Case(
        model.kind,
        model.dim,
        int(np.clip(pick(rng, 12, 25) * model.dim, 100, 400)),
        draw=lambda x, stream: priced(np.array(model.draw(x, stream))),
        truth=lambda x: priced(np.mean([model.draw(x, s) for s in range(model.checks)], 0)),
        measure=lambda x, stream: dict(zip(["cost", *names], model.draw(x, stream), strict=True)),
        limited=names,
    )
