"""The families by name, and the groups in which they are reported."""

import numpy as np

from benchmarks.testbed.case import Case
from benchmarks.testbed.discrete import discrete
from benchmarks.testbed.formulas import cutest, dense, embedded, small
from benchmarks.testbed.learning import learning
from benchmarks.testbed.limited import limited
from benchmarks.testbed.operations import operations
from benchmarks.testbed.simulation import simulation
from benchmarks.testbed.tables import tables

# A family's position seeds its problems, so a new family goes at the end.
FAMILIES = {
    "small": small,
    "dense": dense,
    "embedded": embedded,
    "cutest": cutest,
    "simulation": simulation,
    "learning": learning,
    "discrete": discrete,
    "operations": operations,
    "tables": tables,
    "limited": limited,
}
GROUPS = {
    "all": list(FAMILIES),
    "applied": ["simulation", "operations", "learning", "tables"],
    "simulators": ["simulation", "operations"],
    "models": ["learning", "tables"],
    "formulas": ["small", "dense", "embedded", "cutest"],
    "discrete": ["discrete"],
    "limited": ["limited"],
}


def make(family: str, number: int) -> Case:
    return FAMILIES[family](number, np.random.default_rng([list(FAMILIES).index(family), number]))
