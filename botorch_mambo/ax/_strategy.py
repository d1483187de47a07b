"""The generation strategy, and the registrations that let Ax store it."""

import torch
from ax.adapter.registry import Cont_X_trans, MBM_X_trans, Y_trans
from ax.adapter.transforms.choice_encode import ChoiceToNumericChoice
from ax.adapter.transforms.one_hot import OneHot
from ax.adapter.transforms.task_encode import TaskChoiceToIntTaskChoice
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.core.parameter import ChoiceParameter, Parameter
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.surrogate import submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax.storage.botorch_modular_registry import register_acquisition, register_model
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from ax.storage.transform_registry import register_transform

from botorch_mambo._arguments import check_choice, check_count, read_device
from botorch_mambo.ax._acquisition import AroundBestAcquisition
from botorch_mambo.ax._modules import model_arguments
from botorch_mambo.ax._node import MamBONode
from botorch_mambo.ax._pooling import PoolRepeatedArms
from botorch_mambo.models import AggregatedEmbeddedGP
from botorch_mambo.models._view import PRESETS


class ChoicesToCodes(ChoiceToNumericChoice):
    """Gives each unordered choice and each task one column of whole numbers.

    Ax's own transform leaves out tasks and numbers. Snapshots refer to this class by name.
    """

    def _should_encode(self, p: Parameter) -> bool:
        if not isinstance(p, ChoiceParameter):
            return False
        return p.is_task or not p.is_ordered or not p.is_numeric


submodel_input_constructor.register(AggregatedEmbeddedGP)(model_arguments)
register_model(AggregatedEmbeddedGP)
register_acquisition(AroundBestAcquisition)
register_transform(PoolRepeatedArms)
register_transform(ChoicesToCodes)
CORE_ENCODER_REGISTRY[MamBONode] = MamBONode.to_json
CORE_DECODER_REGISTRY[MamBONode.__name__] = MamBONode


def mambo_generation_strategy(
    *,
    initial_trials: int = 10,
    preset: str = "adaptive",
    seed: int | None = None,
    device: str | torch.device | None = None,
) -> GenerationStrategy:
    """The centre and Sobol points, then the search of `minimize` or of `pareto`.

    Where that cannot express the experiment, Ax's acquisitions run on an `AggregatedEmbeddedGP`.
    That model also makes the client's predictions.

    Args:
        initial_trials: The trials before the search takes over, counting those attached.
        preset: Of the search and the model.
        seed: Seeds the Sobol points, the search and the model. `Client(random_seed=...)` seeds
            the rest.
        device: Where the search and the model run.

    Returns:
        A strategy for `client.set_generation_strategy`.

    Raises:
        ValueError: If an option is out of range, or `device` is absent.

    Example:
        >>> from ax import Client, RangeParameterConfig
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("x", (0.0, 1.0), "float")])
        >>> client.configure_optimization("-loss")
        >>> client.set_generation_strategy(mambo_generation_strategy(seed=0))
        >>> client.get_next_trials(1)
        {0: {'x': 0.5}}
    """
    check_count("initial_trials", initial_trials, 2)
    check_choice("preset", preset, PRESETS)
    if seed is not None:
        check_count("seed", seed, 0)
    device = None if device is None else str(read_device(device))
    seed = None if seed is None else int(seed)
    strategy = choose_generation_strategy(
        GenerationStrategyDispatchStruct(
            method="custom",
            initialization_budget=initial_trials,
            initialization_random_seed=seed,
            allow_exceeding_initialization_budget=True,
            torch_device=device,
        ),
        model_config=ModelConfig(
            botorch_model_class=AggregatedEmbeddedGP,
            model_options={"preset": preset, "seed": seed},
            name="MamBO",
        ),
    )
    *start, stock = strategy.nodes_by_name.values()
    # Ax's Sobol generator fails on tasks that have names.
    (sobol,) = start[-1].generator_specs
    sobol.generator_kwargs["transforms"] = [TaskChoiceToIntTaskChoice, *Cont_X_trans]
    (spec,) = stock.generator_specs
    # The model takes a choice as one column of codes, and not as a column for each option.
    kept = [each for each in MBM_X_trans if each is not OneHot]
    on_inputs = [ChoicesToCodes if each is ChoiceToNumericChoice else each for each in kept]
    spec.generator_kwargs["transforms"] = [PoolRepeatedArms, *on_inputs, *Y_trans]
    spec.generator_kwargs["acquisition_class"] = AroundBestAcquisition
    nodes = [*start, MamBONode(stock, preset, seed, device)]
    return GenerationStrategy(name=strategy.name, nodes=nodes)
