"""Every other optimiser. Those listed here make one call a point."""

from collections.abc import Callable

from benchmarks.rivals.discrete import cat_cma_with_margin, one_at_a_time
from benchmarks.rivals.libraries import cma_es, optuna_tpe
from benchmarks.rivals.local_design import local_design
from benchmarks.rivals.plain_gp import plain_gp
from benchmarks.rivals.small import bads, cobyqa
from benchmarks.rivals.turbo import turbo
from benchmarks.trial import Trial

RIVALS: dict[str, Callable[[Trial], None]] = {
    "local-design": local_design,
    "plain-gp": plain_gp,
    "turbo": turbo,
    "cma": cma_es,
    "tpe": optuna_tpe,
    "cobyqa": cobyqa,
    "pybads": bads,
    "catcmawm": cat_cma_with_margin,
    "one-at-a-time": one_at_a_time,
}
