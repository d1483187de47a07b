"""SimOpt's problems with limits, constraints or common seeds, in their own units."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.optimize import LinearConstraint

from benchmarks.problems.simulators import newsvendor


@dataclass
class Study:
    """`simulate(x, seed)` returns the `cost` and the limited metrics. `simopt` is the original."""

    simopt: Any
    bounds: list[tuple[float, float]]
    simulate: Callable[[np.ndarray, int], dict[str, float]]
    scoring_streams: int
    limits: dict[str, tuple[None, float]] = field(default_factory=dict)
    constraints: list[LinearConstraint] = field(default_factory=list)
    integer: Sequence[int] = ()

    def truth(self, x: np.ndarray) -> tuple[float, float]:
        """The mean cost, and the largest excess over a limit, on streams no optimiser sees."""
        calls = [self.simulate(x, 2**32 + stream) for stream in range(self.scoring_streams)]
        means = {name: float(np.mean([call[name] for call in calls])) for name in calls[0]}
        excesses = [means[name] - most for name, (_, most) in self.limits.items()]
        return means["cost"], max(excesses, default=0.0)


def milestones() -> Study:
    """SAN-2 on 12 nodes, each joined to the next two, with deadlines at nodes 6 and 9."""
    from simopt.models.san import SANLongestPathStochastic

    arcs = [(i, j) for i in range(1, 12) for j in (i + 1, i + 2) if j <= 12]
    deadlines = {6: 4.0, 9: 7.0}
    problem = SANLongestPathStochastic(
        fixed_factors={
            "constraint_nodes": list(deadlines),
            "length_to_node_constraint": list(deadlines.values()),
        },
        model_fixed_factors={"num_nodes": 12, "arcs": arcs, "arc_means": (1.0,) * len(arcs)},
    )
    problem.factors["arc_costs"] = (1.0,) * len(arcs)

    def simulate(x: np.ndarray, seed: int) -> dict[str, float]:
        problem.model.factors["arc_means"] = tuple(x)
        problem.model.before_replicate([random.Random(seed)])
        outcome = problem.replicate(tuple(x))
        delays = zip(deadlines, outcome.stochastic_constraints, strict=True)
        late = {f"late_{node}": float(delay.value()) for node, delay in delays}
        return {"cost": float(outcome.objectives[0].value())} | late

    limits = {f"late_{node}": (None, 0.0) for node in deadlines}
    return Study(problem, [(0.01, 5.0)] * len(arcs), simulate, 2000, limits)


def routing() -> Study:
    """NETWORK-1 with 20 networks, whose shares of the messages sum to one."""
    from simopt.models.network import NetworkMinTotalCost

    ranks = np.arange(1.0, 21)
    factors = {
        "process_prob": np.full(20, 0.05),
        "cost_process": 0.1 / ranks,
        "cost_time": np.full(20, 0.005),
        "mode_transit_time": ranks,
        "lower_limits_transit_time": ranks - 0.5,
        "upper_limits_transit_time": ranks + 0.5,
    }
    factors = {name: column.tolist() for name, column in factors.items()} | {"n_networks": 20}
    problem = NetworkMinTotalCost(model_fixed_factors=factors)

    def simulate(x: np.ndarray, seed: int) -> dict[str, float]:
        problem.model.factors["process_prob"] = list(x)
        problem.model.before_replicate([random.Random(3 * seed + i) for i in range(3)])
        return {"cost": float(problem.replicate(tuple(x)).objectives[0].value())}

    shares = LinearConstraint(np.ones(20), 1, 1)
    return Study(problem, [(0.0, 1.0)] * 20, simulate, 100, constraints=[shares])


def stocks() -> Study:
    """The suite's `newsvendor`, for common seeds."""
    problem = newsvendor(0)
    levels = problem.levels[0]

    def simulate(x: np.ndarray, seed: int) -> dict[str, float]:
        return {"cost": problem.simulate(torch.as_tensor(x + 0.5) / levels, seed)}

    bounds = [(0, levels - 1)] * problem.dim
    return Study(None, bounds, simulate, 400, integer=range(problem.dim))


def schedule() -> Study:
    """SAN-1 on the network of `milestones`: the same cost, with no deadlines."""
    study = milestones()
    study.limits = {}
    return study
