"""The family `operations`: eight more of SimOpt's models, and another of Gymnasium's."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from benchmarks.testbed.case import pick, replicate, whole
from benchmarks.testbed.simulation import Model, control, with_budget


def _mean(responses: list[dict], name: str) -> float:
    return float(np.mean([each[name] for each in responses]))


def _queues(rng: Generator) -> Model:
    """The service rates of separate queues. Too slow a server lets its queue grow."""
    from simopt.models.mm1queue import MM1Queue

    n = pick(rng, 2, 4)
    models = [MM1Queue({"lambda": rate, "people": 30}) for rate in rng.uniform(0.5, 2.5, n)]
    prices = rng.uniform(0.03, 0.2, n)

    def draw(x: np.ndarray, stream: int) -> float:
        rates = 0.3 + 9 * x
        runs = [replicate(m, 4 * stream + i, mu=rates[i])[0] for i, m in enumerate(models)]
        return n * _mean(runs, "avg_sojourn_time") + prices @ rates**2

    return Model("queues", n, draw, 100)


def _reservations(rng: Generator) -> Model:
    """A stock, and how much of it to keep back in each period for dearer demand."""
    from simopt.models.rmitd import RMITD

    n = pick(rng, 3, 6, 10)
    factors = {"time_horizon": n, "prices": sorted(rng.uniform(50, 400, n))}
    factors |= {"demand_means": list(rng.uniform(60, 140, n) / n), "gamma_shape": 4.0}
    model = RMITD(factors | {"gamma_scale": 0.25, "reservation_qtys": [1] * (n - 1)})

    def draw(x: np.ndarray, stream: int) -> float:
        stock, kept = 300 * x[0], list(200 * x[1:])
        runs = replicate(model, stream, 8, initial_inventory=stock, reservation_qtys=kept)
        return -_mean(runs, "revenue")

    return Model("reservations", n, draw, 200)


def _routing(rng: Generator) -> Model:
    """The shares of messages sent through networks, of which the quick ones are dear."""
    from simopt.models.network import Network

    n = pick(rng, 5, 10, 20)
    times = 1 + rng.permutation(n) * 10 / n
    factors = {
        "process_prob": np.full(n, 1 / n),
        "cost_process": 0.1 / times,
        "cost_time": np.full(n, 0.005),
        "mode_transit_time": times,
        "lower_limits_transit_time": times - 0.5,
        "upper_limits_transit_time": times + 0.5,
    }
    factors = {name: column.tolist() for name, column in factors.items()}
    model = Network(factors | {"n_networks": n, "n_messages": 200})

    def draw(x: np.ndarray, stream: int) -> float:
        shares = (x + 1e-3) / (x + 1e-3).sum()
        return replicate(model, stream, process_prob=list(shares))[0]["total_cost"]

    return Model("routing", n, draw, 150)


def _contamination(rng: Generator) -> Model:
    """The stages of a food chain at which to pay for prevention."""
    from simopt.models.contam import Contamination

    n = pick(rng, 12, 20)
    model = Contamination({"stages": n, "prev_decision": (0,) * n})
    prices = rng.uniform(0.2, 1.2, n)

    def draw(x: np.ndarray, stream: int) -> float:
        chosen = whole(x, 2)
        runs = replicate(model, stream, 8, prev_decision=tuple(chosen))
        return prices @ chosen + n * np.mean([each["level"] > 0.15 for each in runs])

    return Model("contamination", n, draw, 100, [2] * n)


def _restaurant(rng: Generator) -> Model:
    """The numbers of tables of four sizes, when each seat has a rent."""
    from simopt.models.tableallocation import TableAllocation

    model, rent = TableAllocation(), rng.uniform(20, 60)

    def draw(x: np.ndarray, stream: int) -> float:
        tables = whole(x, 13)
        (responses,) = replicate(model, stream, num_tables=[*tables[:3], tables[3] + 1])
        return rent * tables @ [2, 4, 6, 8] - responses["total_revenue"]

    return Model("restaurant", 4, draw, 200, [13] * 4)


def facilities(n: int, rng: Generator) -> Callable[[np.ndarray, int], list[dict]]:
    """The responses of five days at `n` facilities with correlated demand."""
    from simopt.models.facilitysizing import FacilitySize

    means = rng.uniform(60, 160, n)
    covariance = np.outer(means, means) * (0.02 + 0.04 * np.eye(n))
    factors = {"mean_vec": means.tolist(), "cov": covariance.tolist(), "n_fac": n}
    model = FacilitySize(factors | {"capacity": [100.0] * n})
    return lambda x, stream: replicate(model, stream, 5, capacity=list(400 * x))


def _facilities(rng: Generator) -> Model:
    n = pick(rng, 3, 8, 16)
    days, shortage_price = facilities(n, rng), rng.uniform(3, 12)

    def draw(x: np.ndarray, stream: int) -> float:
        return 400 * x.sum() + shortage_price * _mean(days(x, stream), "n_cut")

    return Model("facilities", n, draw, 100)


def _perishables(rng: Generator) -> Model:
    """The orders of products whose profit has a kink where the demand runs out."""
    from simopt.models.cntnv import CntNV

    n = pick(rng, 5, 12, 24)
    models = [
        CntNV({"sales_price": rng.uniform(7, 20), "Burr_k": rng.uniform(3, 20)}) for _ in range(n)
    ]

    def draw(x: np.ndarray, stream: int) -> float:
        runs = [
            replicate(model, 32 * stream + i, order_quantity=x[i])[0]
            for i, model in enumerate(models)
        ]
        return -n * _mean(runs, "profit")

    return Model("perishables", n, draw, 150)


def _likelihood(rng: Generator) -> Model:
    """The parameters of a gamma model, by the log likelihood of a few random observations."""
    from simopt.models.paramesti import ParameterEstimation

    model = ParameterEstimation({"xstar": [rng.uniform(1, 4), rng.uniform(2, 8)]})

    def draw(x: np.ndarray, stream: int) -> float:
        return -_mean(replicate(model, stream, 5, x=list(0.1 + 9.9 * x)), "loglik")

    return Model("likelihood", 2, draw, 200)


_MAKERS = (
    _queues,
    _reservations,
    _routing,
    _contamination,
    _restaurant,
    _facilities,
    _perishables,
    _likelihood,
    partial(control, "Swimmer-v5", 25),
)
operations = partial(with_budget, _MAKERS)
