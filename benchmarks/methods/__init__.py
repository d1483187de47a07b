"""The methods of the paper's experiments, each with its default budget."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.methods.ours import mambo
from benchmarks.rivals import embedded
from benchmarks.rivals.replicated_turbo import turbo
from benchmarks.rivals.stock import fit_saas, gp_loop
from benchmarks.trial import Trial

FULL, COSTLY, SLOW = 880, 480, 200  # 220, 120 and 50 points of four replications


class Method(NamedTuple):
    run: Callable[[Trial], None]
    budget: int


def _peer(run: Callable[..., None], budget: int, **options: object) -> Method:
    return Method(partial(run, replications=4, **options), budget)


def _example_one(**options: object) -> Method:
    options |= {"embedding": "pca", "embedding_dim": 6}
    return Method(partial(mambo, preset="paper", model_options=options), 400)


METHODS: dict[str, Method] = {
    "paper": Method(partial(mambo, preset="paper"), FULL),
    "rembo": _peer(embedded.rembo, FULL),
    "hesbo": _peer(embedded.hesbo, FULL),
    "turbo": _peer(turbo, FULL),
    "alebo": _peer(embedded.alebo, SLOW),
    "saasbo": _peer(gp_loop, SLOW, fit=fit_saas),
    "one-pca": _example_one(num_submodels=1),
    "aggregated-pca": _example_one(),
}
