"""The methods that run on the test bed. Rivals see outcome constraints as a price."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from benchmarks.methods.ours import mambo, trust_region
from benchmarks.rivals import RIVALS
from benchmarks.rivals.general import random_search
from benchmarks.testbed.case import Case
from benchmarks.trial import Trial


def with_settings(changes: Mapping[str, Any], trial: Trial, **options: Any) -> None:
    """Our search with some of its `SearchSettings` changed."""
    # Imported here, so that the test bed also runs on releases that have no settings.
    from botorch_mambo.acquisition._settings import SearchSettings

    mambo(trial, settings=SearchSettings(**changes), **options)


METHODS: dict[str, Callable[[Trial], None]] = {
    "mambo": mambo,
    "32-in-flight": partial(mambo, in_flight=32),
    "random": random_search,
    "trust-region": trust_region,
    **RIVALS,
}


def suits(method: str, case: Case) -> bool:
    is_discrete = any(case.levels)
    rules = {
        "one-at-a-time": is_discrete,
        "catcmawm": is_discrete,
        "trust-region": not is_discrete,
        "pybads": not is_discrete and case.dim <= 12,
        "cobyqa": not is_discrete and case.dim <= 40,
        "tpe": case.dim <= 64,
    }
    return rules.get(method, True)
