import numpy as np
import pytest
from ax import ChoiceParameterConfig, RangeParameterConfig
from ax.adapter.cross_validation import cross_validate
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.core.analysis_card import ErrorAnalysisCard
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.exceptions import UnsupportedError
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood

from botorch_mambo import AggregatedEmbeddedGP
from botorch_mambo.ax import _node, attach_replications
from botorch_mambo.ax._parameters import InexpressibleError
from tests.hosts.clients import advance, loss, make_client, surrogate
from tests.hosts.clients import loss as quadratic


@pytest.fixture
def by_acquisitions(monkeypatch):
    """As for an experiment that the loop cannot take, with a quicker optimiser than Ax's."""
    optimize = Acquisition.optimize

    def refuse(experiment):
        raise InexpressibleError

    def briefly(*args, optimizer_options, **kwargs):
        options = {"n_burnin": 100, "thinning": 2, "maxiter": 30}  # Two are for constraints.
        digest = args[2] if len(args) > 2 else kwargs["search_space_digest"]
        if digest.categorical_features:  # Ax then alternates between the kinds of parameter.
            options = {"maxiter_continuous": 30}
        brief = {"num_restarts": 2, "raw_samples": 64, "options": options}
        return optimize(*args, optimizer_options=brief | (optimizer_options or {}), **kwargs)

    monkeypatch.setattr(_node, "Translation", refuse)
    monkeypatch.setattr(Acquisition, "optimize", briefly)


@pytest.mark.slow
@pytest.mark.usefixtures("by_acquisitions")
@pytest.mark.parametrize("sem", [None, 0.01])
@pytest.mark.parametrize("direct", [False, True])
def test_best_point_predictions_and_cross_validation_are_right(sem, direct):
    def loss(p):  # The model would predict a plain quadratic exactly, left out or not.
        return quadratic(p) + 0.01 * abs(np.sin(p["a"] / 9))

    client = make_client()
    if direct:
        struct = GenerationStrategyDispatchStruct("custom", 14, 0)
        config = ModelConfig(
            botorch_model_class=AggregatedEmbeddedGP, model_options={"kernel": "rbf"}
        )
        client.set_generation_strategy(choose_generation_strategy(struct, config))
    for count in (14, 1, 1):
        advance(client, count, lambda p: {"loss": (loss(p), sem) if sem else loss(p)})
    assert isinstance(surrogate(client), AggregatedEmbeddedGP)
    best, predicted, *_ = client.get_best_parameterization()
    assert loss(best) < 5.05 and predicted["loss"][0] == pytest.approx(loss(best), abs=0.05)
    where = {"a": 50.0, "b": 0.2}
    assert client.predict([where])[0]["loss"][0] == pytest.approx(loss(where), abs=0.1)
    folds = cross_validate(client._generation_strategy.adapter)
    errors = [abs(fold.observed.data.means[0] - fold.predicted.means[0]) for fold in folds]
    assert 1e-5 < np.median(errors) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("sem", "constraints"), [(None, None), (0.01, ["size <= 0.9"])])
def test_analyses_and_importances_need_no_folds(sem, constraints, monkeypatch):
    def measure(p):
        values = {"loss": 5 + 10 * (p["a"] / 100 - 0.3) ** 2 + 0.1 * p["b"]}
        values |= {"size": p["a"] / 100} if constraints else {}
        return {name: (value, sem) if sem else value for name, value in values.items()}

    client = make_client(constraints=constraints)
    advance(client, 14, measure)
    client.get_next_trials(1)
    adapter = client._generation_strategy.adapter
    one_by_one = cross_validate(adapter, test_selector=lambda observation: True)
    monkeypatch.setattr(adapter, "cross_validate", lambda **_: pytest.fail("fold by fold"))
    at_once = {fold.observed.arm_name: fold.predicted for fold in cross_validate(adapter)}
    for fold in one_by_one:
        assert at_once[fold.observed.arm_name].means == pytest.approx(fold.predicted.means, 1e-3)
    importances = adapter.feature_importances("loss")
    assert importances["a"] > 0.8 and sum(importances.values()) == pytest.approx(1)
    cards = [card for group in client.compute_analyses(display=False) for card in group.flatten()]
    assert not [card.name for card in cards if isinstance(card, ErrorAnalysisCard)]
    assert {"SensitivityAnalysisPlot", "CrossValidationPlot"} <= {card.name for card in cards}


@pytest.mark.slow
def test_a_model_config_passes_its_kernel_and_likelihood():
    config = ModelConfig(
        botorch_model_class=AggregatedEmbeddedGP,
        model_options={"num_submodels": 2},
        covar_module_class=MaternKernel,
        likelihood_class=GaussianLikelihood,
        likelihood_options={"noise_constraint": Interval(0.01, 0.02)},
    )
    client, struct = make_client(), GenerationStrategyDispatchStruct("custom", 14, 0)
    client.set_generation_strategy(choose_generation_strategy(struct, config))
    advance(client, 14)
    advance(client, 1)
    model = surrogate(client)
    assert isinstance(model.covar_module, MaternKernel) and len(model.weights) == 3
    assert 0.01 <= model.likelihood.noise <= 0.02


@pytest.mark.slow
@pytest.mark.usefixtures("by_acquisitions")
def test_every_kind_of_parameter():
    def measure(p):
        value = (np.log10(p["rate"]) + 3) ** 2 + (p["depth"] - 4) ** 2 / 8 + 3 * (p["kind"] != "b")
        return {"loss": value}

    client = make_client(
        [
            RangeParameterConfig("rate", (1e-5, 1e-1), "float", scaling="log"),
            RangeParameterConfig("depth", (1, 8), "int"),
            ChoiceParameterConfig("kind", ["a", "b", "c"], "str", is_ordered=False),
        ]
    )
    advance(client, 24, measure)
    (found,) = advance(client, 1, measure)
    assert isinstance(found["depth"], int) and measure(found)["loss"] < 0.7


@pytest.mark.slow
@pytest.mark.usefixtures("by_acquisitions")
def test_constraints_batches_pending_and_failed_trials():
    client = make_client(constraints=["size >= 0.5"], parameter_constraints=["b + 0.01*a <= 0.8"])
    advance(client, 16, lambda p: {"loss": loss(p), "size": p["a"] / 100})
    batch = client.get_next_trials(2)
    client.mark_trial_failed(min(batch))
    batch |= client.get_next_trials(1)
    assert len({tuple(p.values()) for p in list(batch.values())[1:]}) == 2
    assert all(p["b"] + 0.01 * p["a"] <= 0.8 + 1e-6 for p in batch.values())
    first = batch[min(batch)]
    assert first["a"] == pytest.approx(50, abs=4) and first["b"] == pytest.approx(0.3, abs=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("by_acquisitions")
def test_several_objectives():
    client = make_client(objective="-loss, size", constraints=["loss <= 9", "size >= 20"])
    for count in (16, 1):
        found = advance(client, count, lambda p: {"loss": loss(p), "size": p["a"]})
    assert found[0]["a"] > 28 and found[0]["b"] == pytest.approx(0.4, abs=0.25)
    assert len(client.get_pareto_frontier()) > 1
    with pytest.raises(UnsupportedError, match="single objective"):
        attach_replications(client, 3)
