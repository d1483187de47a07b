"""Passing Ax's structured columns, and the modules of a `ModelConfig`, to the model."""

from dataclasses import replace
from typing import Any

from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.surrogate import submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.models import SingleTaskGP
from botorch.utils.datasets import SupervisedDataset

from botorch_mambo.models import AggregatedEmbeddedGP


def model_arguments(
    botorch_model_class: type[AggregatedEmbeddedGP],
    model_config: ModelConfig,
    dataset: SupervisedDataset,
    search_space_digest: SearchSpaceDigest,
    **context: Any,
) -> dict[str, Any]:
    """Ax overlooks keyword-only arguments, so it is asked for `SingleTaskGP`'s modules."""
    # `SingleTaskGP` refuses these. An inactive dependent parameter reaches the model with the
    # value that Ax fills in, and the choice that it depends on tells the model to ignore it.
    unstructured = replace(
        search_space_digest,
        categorical_features=[],
        task_features=[],
        fidelity_features=[],
        hierarchical_dependencies=None,
    )
    stock = submodel_input_constructor(
        SingleTaskGP,
        model_config=replace(model_config, model_options={}),
        dataset=dataset,
        search_space_digest=unstructured,
        **context,
    )
    options = _structured_columns(search_space_digest) | model_config.model_options
    return botorch_model_class.construct_inputs(dataset, **options) | stock


def _structured_columns(digest: SearchSpaceDigest) -> dict[str, Any]:
    """A choice among fractions stays a number if no transform has turned it into codes."""

    def coded(columns: list[int]) -> list[int]:
        return [i for i in columns if all(v == round(v) for v in digest.discrete_choices[i])]

    categories, tasks = coded(digest.categorical_features), coded(digest.task_features)
    columns = {
        "cat_dims": categories,
        "task_feature": tasks[0] if tasks else None,
        "data_fidelities": [i for i in digest.fidelity_features if i not in categories + tasks],
    }
    return {name: value for name, value in columns.items() if value not in (None, [])}
