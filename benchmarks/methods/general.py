"""Where `speed` and `scale` import these rivals from."""

from benchmarks.rivals.general import cma_es, optuna_study, random_search

__all__ = ["cma_es", "optuna_study", "random_search"]
