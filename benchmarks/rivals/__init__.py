"""The suite's rivals. Each makes one call a point, and begins with our starting points."""

from collections.abc import Callable

from benchmarks.rivals.libraries import astro_df, botorch_loop, cma_es, optuna_gp
from benchmarks.rivals.local_design import local_design
from benchmarks.rivals.plain_gp import plain_gp
from benchmarks.rivals.spherical import spherical_linear
from benchmarks.rivals.start import best_start
from benchmarks.rivals.turbo import turbo
from benchmarks.trial import Trial

RIVALS: dict[str, Callable[[Trial], None]] = {
    "plain-gp": plain_gp,
    "cma": cma_es,
    "turbo": turbo,
    "spherical": spherical_linear,
    "local-design": local_design,
    "astro-df": astro_df,
}
REFERENCES: dict[str, Callable[[Trial], None]] = {
    "best-start": best_start,
    "botorch": botorch_loop,
    "optuna": optuna_gp,
}
