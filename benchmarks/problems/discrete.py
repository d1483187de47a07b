"""Problems with whole numbers among continuous inputs, or with unordered options."""

from dataclasses import replace

import numpy as np
from scipy.optimize import rosen
from torch import Tensor

from benchmarks.problems.base import Problem, simulated, whole


def mixed_rosenbrock(seed: int) -> Problem:
    """Rosenbrock in 20 inputs, without noise. All but every fifth take 11 levels, 0.5 apart."""
    integer = np.arange(20) % 5 != 4
    optimum = np.random.default_rng(20).choice([1, 2, 3, 7, 8, 9], 20)

    def regret(x: Tensor) -> float:
        position = np.where(integer, whole(x, 11), 10 * x.cpu().numpy())
        return float(rosen(1 + (position - optimum) / 2))

    levels = dict.fromkeys(np.flatnonzero(integer).tolist(), 11)
    return Problem(20, 20, regret, regret, levels=levels)


# For each pesticide: its price, the discount if every station buys it, the share of pests that
# survive as `Beta(resistance, 1)`, and what use at every station adds to that resistance.
_PRICE = np.array([1.0, 0.8, 0.7, 0.5])
_DISCOUNT = np.array([0.2, 0.3, 0.3, 0.0])
_RESISTANCE = np.array([2, 3, 3, 5]) / 7
_ADAPTATION = np.array([1, 2.5, 2, 0.5]) / 7


def pest_control(seed: int) -> Problem:
    """After Oh et al. (2019): one of four pesticides, or none, at each of 25 stations in a chain.

    The cost is the price paid plus, at each station, the share of 100 lots that are over 10%
    infested. Each station lists the options in its own order, so the diagonal is no short cut.
    """
    stations, lots, none = 25, 100, len(_PRICE)
    orders = np.random.default_rng(25).permuted(np.tile(np.arange(5), (stations, 1)), axis=1)

    def simulate(x: Tensor, stream: int) -> float:
        rng, plan = np.random.default_rng(stream), orders[np.arange(stations), whole(x, 5)]
        uses = np.bincount(plan, minlength=5)[:none]
        cost = uses @ (_PRICE * (1 - _DISCOUNT * uses / stations))
        infested, resistance = rng.beta(1, 30, lots), _RESISTANCE.copy()
        for option, draws in zip(plan, rng.random((stations, lots)), strict=True):
            cost += (infested > 0.1).mean()
            if option == none:  # The spread is Beta(1, 17/3).
                infested += (1 - infested) * (1 - draws ** (3 / 17))
            else:
                infested *= draws ** (1 / resistance[option])
                resistance[option] += _ADAPTATION[option] / stations
        return float(cost)

    problem = simulated(stations, simulate, seed, 100)
    return replace(problem, levels=dict.fromkeys(range(stations), 5), categorical=range(stations))
