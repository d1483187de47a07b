"""Real simulators: four of SimOpt's, and two of Gymnasium's."""

import random
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
from torch import Tensor

from benchmarks.problems.base import Problem, simulated, whole


def activity_network(seed: int) -> Problem:
    """SAN-1 on 52 nodes, each joined to the next two; 101 mean durations in [0.01, 10]."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.models.san import SANLongestPath

    arcs = [(i, j) for i in range(1, 52) for j in (i + 1, i + 2) if j <= 52]
    network = SANLongestPath(
        model_fixed_factors={"num_nodes": 52, "arcs": arcs, "arc_means": (1.0,) * len(arcs)}
    )
    network.factors["arc_costs"] = (1.0,) * len(arcs)

    def simulate(x: Tensor, stream: int) -> float:
        means = tuple((0.01 + 9.99 * x).tolist())
        network.model.factors["arc_means"] = means
        network.model.before_replicate([MRG32k3a(s_ss_sss_index=[0, stream, 0])])
        return float(network.replicate(means).objectives[0].value())

    return simulated(len(arcs), simulate, seed, 200)


def hotel(seed: int) -> Problem:
    """Minus the revenue in HOTEL-1: 56 booking limits from 0 to 100."""
    from simopt.models.hotel import Hotel

    model = Hotel()
    rates = np.array(model.factors["lambda"])[:, None]
    arrivals = 10 * round(168 * rates.sum())

    def simulate(x: Tensor, stream: int) -> float:
        # The model draws some 100,000 gaps one by one, product by product. Bulk draws of the
        # same distribution make a call many times quicker.
        gaps = np.random.default_rng(stream).exponential(size=(len(rates), arrivals)) / rates
        model.arrival_model = SimpleNamespace(random=partial(next, iter(gaps.ravel().tolist())))
        model.factors["booking_limits"] = whole(x, 101)
        return -float(model.replicate()[0]["revenue"])

    return replace(simulated(len(rates), simulate, seed, 50), levels=dict.fromkeys(range(56), 101))


def newsvendor(seed: int) -> Problem:
    """Minus the profit in DYNAMNEWS-1: stocks from 0 to 15 of 30 products, for 100 customers."""
    from simopt.models.dynamnews import DynamNews

    rng = np.random.default_rng(30)
    price = rng.uniform(6, 14, 30)
    factors = {"num_prod": 30, "num_customer": 100, "init_level": [3] * 30, "price": list(price)}
    factors |= {"cost": list(price * rng.uniform(0.3, 0.8, 30))}
    model = DynamNews(factors | {"c_utility": list(rng.uniform(6, 9, 30))})

    def simulate(x: Tensor, stream: int) -> float:
        model.factors["init_level"] = np.array(whole(x, 16))
        model.before_replicate([random.Random(stream)])
        return -float(model.replicate()[0]["profit"])

    return replace(simulated(30, simulate, seed, 100), levels=dict.fromkeys(range(30), 16))


def ambulance(seed: int) -> Problem:
    """A day's mean response time in AMBULANCE-1: three bases in a square of side 20."""
    from simopt.models.ambulance import Ambulance

    factors = {"fixed_base_count": 0, "fixed_locs": [], "variable_base_count": 3}
    model = Ambulance(factors | {"variable_locs": [10.0] * 6})

    def simulate(x: Tensor, stream: int) -> float:
        model.factors["variable_locs"] = (20 * x).tolist()
        model.before_replicate([random.Random(4 * stream + i) for i in range(4)])
        return float(model.replicate()[0]["avg_response_time"])

    return simulated(6, simulate, seed, 80)


def pendulum(seed: int) -> Problem:
    """The cost of 100 steps of swinging up, for four tanh units with 16 weights in [-2, 2]."""
    import gymnasium

    env = gymnasium.make("Pendulum-v1").unwrapped

    def simulate(x: Tensor, stream: int) -> float:
        weights = (4 * x.cpu().numpy() - 2).reshape(4, 4)
        hidden, output = weights[:, :3] / [1, 1, 4], weights[None, :, 3]
        angle, speed = np.random.default_rng(stream).uniform(-1, 1, 2) + [np.pi, 0]
        env.state = np.array([angle, speed])
        state, total = np.array([np.cos(angle), np.sin(angle), speed]), 0.0
        for _ in range(100):
            state, reward, *_ = env.step(output @ np.tanh(hidden @ state))
            total -= float(reward)
        return total

    return simulated(16, simulate, seed, 60)


def half_cheetah(seed: int) -> Problem:
    """Minus the return of a linear policy with weights in [-1, 1], over 1,000 steps."""
    import gymnasium

    env = gymnasium.make("HalfCheetah-v5").unwrapped

    def simulate(x: Tensor, stream: int) -> float:
        policy = (2 * x.cpu().numpy() - 1).reshape(6, 17)
        state, total = env.reset(seed=stream)[0], 0.0
        for _ in range(1000):
            state, reward, *_ = env.step(np.clip(policy @ state, -1, 1))
            total += float(reward)
        return -total

    return simulated(102, simulate, seed, 10)
