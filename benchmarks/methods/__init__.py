"""The methods by name, each with its default budget. A suffix `-1` means one replication."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP

from benchmarks.methods import embedded, general
from benchmarks.methods.ours import mambo
from benchmarks.methods.stock import fit_model, fit_saas, gp_loop
from benchmarks.methods.turbo import turbo
from benchmarks.trial import Trial
from botorch_mambo import AggregatedEmbeddedGP

FULL, COSTLY, SLOW = 880, 480, 200  # 220, 120 and 50 points of four replications
ONE_REPLICATION = 120  # A GP peer takes too long on 480 single points.


class Method(NamedTuple):
    run: Callable[[Trial], None]
    budget: int


def _peer(
    name: str, run: Callable[..., None], budget: int, unreplicated: int = 0
) -> dict[str, Method]:
    return {
        name: Method(partial(run, replications=4), budget),
        f"{name}-1": Method(partial(run, replications=1), unreplicated or budget),
    }


def _with_model(model_class: type) -> Callable[..., None]:
    return partial(gp_loop, fit=partial(fit_model, model_class=model_class))


def _variant(**options: object) -> Method:
    return Method(partial(mambo, **options), COSTLY)


METHODS: dict[str, Method] = {
    "mambo": Method(mambo, COSTLY),
    "paper": Method(partial(mambo, preset="paper"), FULL),
    **_peer("stock", gp_loop, COSTLY, ONE_REPLICATION),
    **_peer("map-saas", _with_model(EnsembleMapSaasSingleTaskGP), COSTLY, ONE_REPLICATION),
    **_peer("optuna", general.optuna_gp, COSTLY, ONE_REPLICATION),
    **_peer("cma", general.cma_es, FULL),
    **_peer("random", general.random_search, FULL),
    "centre": Method(general.centre, FULL),
    **_peer("rembo", embedded.rembo, FULL),
    **_peer("hesbo", embedded.hesbo, FULL),
    **_peer("turbo", turbo, FULL),
    "alebo": Method(partial(embedded.alebo, replications=4), SLOW),
    "saasbo": Method(partial(gp_loop, replications=4, fit=fit_saas), SLOW),
    # The one-word swap.
    "swap": Method(partial(_with_model(AggregatedEmbeddedGP), replications=4), COSTLY),
    # Ablations.
    "one-submodel": _variant(model_options={"embedding": "mildly_sparse"}),
    "random-embeddings": _variant(model_options={"embedding": "gaussian", "num_submodels": 4}),
    "equal-allocation": _variant(allocation="equal"),
    "no-allocation": _variant(allocation=None),
    # The paper's Example 1.
    "one-pca": Method(
        partial(
            mambo,
            preset="paper",
            model_options={"embedding": "pca", "embedding_dim": 6, "num_submodels": 1},
        ),
        400,
    ),
    "aggregated-pca": Method(
        partial(mambo, preset="paper", model_options={"embedding": "pca", "embedding_dim": 6}), 400
    ),
}
