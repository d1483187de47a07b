"""SimOpt's newsvendor, on which common seeds are measured."""

import random
from dataclasses import replace

import numpy as np
from torch import Tensor

from benchmarks.problems.base import Problem, simulated, whole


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
