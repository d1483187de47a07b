"""Passing the kernel and the likelihood of a `ModelConfig` to the model."""

from dataclasses import replace
from typing import Any

from ax.generators.torch.botorch_modular.surrogate import submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.models import SingleTaskGP
from botorch.utils.datasets import SupervisedDataset

from botorch_mambo.models import AggregatedEmbeddedGP


def model_arguments(
    botorch_model_class: type[AggregatedEmbeddedGP],
    model_config: ModelConfig,
    dataset: SupervisedDataset,
    **context: Any,
) -> dict[str, Any]:
    """Ax overlooks keyword-only arguments, so it is asked for `SingleTaskGP`'s modules."""
    without_options = replace(model_config, model_options={})
    stock = submodel_input_constructor(
        SingleTaskGP, model_config=without_options, dataset=dataset, **context
    )
    return botorch_model_class.construct_inputs(dataset, **model_config.model_options) | stock
