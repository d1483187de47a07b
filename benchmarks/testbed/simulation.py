"""The family `simulation`: six of SimOpt's models at drawn sizes, and two of Gymnasium's."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.testbed.case import Case, Simulator, pick, replicate, simulated, whole


class Model(NamedTuple):
    """A simulator without a budget. `checks` is the number of calls that score an answer."""

    kind: str
    dim: int
    draw: Simulator
    checks: int
    levels: Sequence[int] = ()


def with_budget(
    makers: Sequence[Callable[[Generator], Model]], number: int, rng: Generator
) -> Case:
    model = makers[number % len(makers)](rng)
    budget = int(np.clip(pick(rng, 12, 25) * model.dim, 100, 500))
    return simulated(model.kind, model.dim, budget, model.draw, model.checks, levels=model.levels)


def activity_network(nodes: int, rng: Generator) -> tuple[Any, np.ndarray]:
    """SimOpt's network of activities on random arcs, and the cost of hurrying each."""
    from simopt.models.san import SAN

    arcs = [
        (i, j) for i in range(1, nodes) for j in (i + 1, i + int(rng.integers(2, 5))) if j <= nodes
    ]
    model = SAN({"num_nodes": nodes, "arcs": arcs, "arc_means": (1.0,) * len(arcs)})
    return model, rng.lognormal(0, 1, len(arcs))


def _activities(rng: Generator) -> Model:
    model, costs = activity_network(pick(rng, 8, 16, 30), rng)

    def draw(x: np.ndarray, stream: int) -> float:
        means = 0.05 + 8 * x
        (responses,) = replicate(model, stream, arc_means=tuple(means))
        return responses["longest_path_length"] + costs @ (1 / means)

    return Model("activity network", len(costs), draw, 300)


def _newsvendor(rng: Generator) -> Model:
    from simopt.models.dynamnews import DynamNews

    n = pick(rng, 8, 16, 32)
    price = rng.uniform(6, 14, n)
    factors = {"num_prod": n, "num_customer": 2 * n, "init_level": [3] * n, "price": list(price)}
    factors |= {"cost": list(price * rng.uniform(0.3, 0.8, n))}
    model = DynamNews(factors | {"c_utility": list(rng.uniform(6, 9, n))})

    def draw(x: np.ndarray, stream: int) -> float:
        return -replicate(model, stream, init_level=whole(x, 12))[0]["profit"]

    return Model("newsvendor", n, draw, 150, [12] * n)


def _ambulances(rng: Generator) -> Model:
    from simopt.models.ambulance import Ambulance

    n = pick(rng, 2, 3, 5)
    factors = {"fixed_base_count": 0, "fixed_locs": [], "variable_base_count": n}
    model = Ambulance(factors | {"variable_locs": [9.0] * 2 * n})

    def draw(x: np.ndarray, stream: int) -> float:
        return replicate(model, stream, variable_locs=list(20 * x))[0]["avg_response_time"]

    return Model("ambulances", 2 * n, draw, 100)


def inventories(count: int, rng: Generator) -> Callable[[np.ndarray, int], list[dict]]:
    """The responses of several (s, S) inventories, each of which takes two inputs."""
    from simopt.models.sscont import SSCont

    models = [
        SSCont({"demand_mean": mean, "lead_mean": rng.uniform(1, 8)})
        for mean in rng.uniform(30, 200, count)
    ]

    def responses(x: np.ndarray, stream: int) -> list[dict]:
        return [
            replicate(model, 8 * stream + i, s=2000 * low, S=2000 * low + 1 + 1000 * gap)[0]
            for i, (model, (low, gap)) in enumerate(zip(models, x.reshape(-1, 2), strict=True))
        ]

    return responses


def _inventories(rng: Generator) -> Model:
    count = pick(rng, 1, 3, 8)
    responses = inventories(count, rng)

    def draw(x: np.ndarray, stream: int) -> float:
        return sum(
            each["avg_backorder_costs"] + each["avg_order_costs"] + each["avg_holding_costs"]
            for each in responses(x, stream)
        )

    return Model("(s, S) inventories", 2 * count, draw, 200)


def _iron_ore(rng: Generator) -> Model:
    from simopt.models.ironore import IronOre

    model = IronOre({"st_dev": rng.uniform(5, 10)})

    def draw(x: np.ndarray, stream: int) -> float:
        prices = {"price_prod": 200 * x[0], "price_stop": 200 * x[2], "price_sell": 200 * x[3]}
        return -replicate(model, stream, inven_stop=1 + 9999 * x[1], **prices)[0]["total_profit"]

    return Model("iron ore", 4, draw, 400)


def _dual_sourcing(rng: Generator) -> Model:
    from simopt.models.dualsourcing import DualSourcing

    model = DualSourcing({"n_days": 200, "mu": rng.uniform(20, 40)})

    def draw(x: np.ndarray, stream: int) -> float:
        levels = {"order_level_exp": int(160 * x[0]), "order_level_reg": int(160 * x[1])}
        return sum(replicate(model, stream, **levels)[0].values())

    return Model("dual sourcing", 2, draw, 200)


def control(name: str, steps: int, rng: Generator) -> Model:
    """Minus the return of a linear policy in one of Gymnasium's environments."""
    import gymnasium

    env = gymnasium.make(name).unwrapped
    shape = env.action_space.shape[0], env.observation_space.shape[0]
    offset = rng.uniform(-0.3, 0.3, shape)  # Without it, the box's middle would be the idle policy.

    def draw(x: np.ndarray, stream: int) -> float:
        policy, state, total = (2 * x - 1).reshape(shape) + offset, env.reset(seed=stream)[0], 0.0
        for _ in range(steps):
            action = np.clip(policy @ state, -1, 1) * env.action_space.high
            state, reward, has_ended, *_ = env.step(action)
            total -= float(reward)
            if has_ended:
                break
        return total

    return Model(name, shape[0] * shape[1], draw, 40)


_MAKERS = (
    _activities,
    _newsvendor,
    _ambulances,
    _inventories,
    _iron_ore,
    partial(control, "Reacher-v5", 50),
    _dual_sourcing,
    partial(control, "InvertedDoublePendulum-v5", 60),
)
simulation = partial(with_budget, _MAKERS)
