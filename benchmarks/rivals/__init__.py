"""Every other optimiser. Those listed here make one call a point, from our starting points."""

from collections.abc import Callable

from benchmarks.problems import DISCRETE, FROM_SIMOPT, WITH_INTEGERS
from benchmarks.rivals.discrete import cat_cma_with_margin, cma_with_margin, one_at_a_time
from benchmarks.rivals.libraries import astro_df, botorch_loop, cma_es, optuna_gp
from benchmarks.rivals.local_design import local_design
from benchmarks.rivals.plain_gp import plain_gp
from benchmarks.rivals.small import bads, bobyqa, cma_fmin, cobyqa
from benchmarks.rivals.spherical import spherical_linear
from benchmarks.rivals.turbo import turbo
from benchmarks.trial import Trial

RIVALS: dict[str, Callable[[Trial], None]] = {
    "plain-gp": plain_gp,
    "cma": cma_es,
    "turbo": turbo,
    "spherical": spherical_linear,
    "local-design": local_design,
    "astro-df": astro_df,
    "cmawm": cma_with_margin,
    "catcmawm": cat_cma_with_margin,
    "one-at-a-time": one_at_a_time,
}
SMALL_RIVALS: dict[str, Callable[[Trial], None]] = {
    "cobyqa": cobyqa,
    "py-bobyqa": bobyqa,
    "pybads": bads,
    "cma": cma_es,
    "cma-fmin": cma_fmin,
}
REFERENCES: dict[str, Callable[[Trial], None]] = {
    "botorch": botorch_loop,
    "optuna": optuna_gp,
}
SPECIALISTS = {
    "astro-df": FROM_SIMOPT,
    "cmawm": WITH_INTEGERS,
    "catcmawm": DISCRETE,
    "one-at-a-time": DISCRETE,
}


def applies(method: str, problem: str) -> bool:
    return method not in SPECIALISTS or problem in SPECIALISTS[method]
