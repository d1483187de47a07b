"""The generation strategy, and the registrations that let Ax store it."""

import torch
from ax.adapter.registry import MBM_X_trans, Y_trans
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.surrogate import submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage.botorch_modular_registry import register_acquisition, register_model
from ax.storage.transform_registry import register_transform

from botorch_mambo._arguments import check_choice, check_count
from botorch_mambo.ax._acquisition import AroundBestAcquisition
from botorch_mambo.ax._modules import model_arguments
from botorch_mambo.ax._pooling import PoolRepeatedArms
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._view import PRESETS

submodel_input_constructor.register(AggregatedEmbeddedGP)(model_arguments)
register_model(AggregatedEmbeddedGP)
register_acquisition(AroundBestAcquisition)
register_transform(PoolRepeatedArms)


def mambo_generation_strategy(
    *,
    initial_trials: int = 10,
    preset: str = "adaptive",
    seed: int | None = None,
    device: str | torch.device | None = None,
) -> GenerationStrategy:
    """The centre and Sobol points, then Ax's acquisitions on an `AggregatedEmbeddedGP`.

    Args:
        initial_trials: The trials before the model takes over, counting those attached.
        preset: The model's preset.
        seed: Seeds the Sobol points and the model. `Client(random_seed=...)` seeds the rest.
        device: Where the model runs.
    """
    check_count("initial_trials", initial_trials, 2)
    check_choice("preset", preset, PRESETS)
    if seed is not None:
        check_count("seed", seed, 0)
    strategy = choose_generation_strategy(
        GenerationStrategyDispatchStruct(
            method="custom",
            initialization_budget=initial_trials,
            initialization_random_seed=seed,
            allow_exceeding_initialization_budget=True,
            torch_device=None if device is None else str(device),
        ),
        model_config=ModelConfig(
            botorch_model_class=AggregatedEmbeddedGP,
            model_options={"preset": preset, "seed": seed},
            name="MamBO",
        ),
    )
    (spec,) = strategy.nodes_by_name["MBM"].generator_specs
    spec.generator_kwargs["transforms"] = [PoolRepeatedArms, *MBM_X_trans, *Y_trans]
    spec.generator_kwargs["acquisition_class"] = AroundBestAcquisition
    return strategy
