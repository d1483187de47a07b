"""The generation node that runs the loop's search, and Ax's acquisitions where it cannot."""

import time
from typing import Any

import numpy as np
import torch
from ax.adapter.base import Adapter
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.exceptions.core import SearchSpaceExhausted
from ax.generation_strategy.generation_node import GenerationNode
from ax.storage.json_store.decoder import generation_node_from_json
from ax.storage.json_store.encoders import generation_node_to_dict

from botorch_mambo.ax._deferred import DeferredAdapter
from botorch_mambo.ax._parameters import InexpressibleError
from botorch_mambo.ax._snapshots import store_snapshot, stored_snapshot
from botorch_mambo.ax._translation import GENERATOR_KEY, Translation
from botorch_mambo.loop._hosted import ExhaustedError, HostedLoop, Settings

_LEAST_DESIGN = 2  # The nodes before this one have made the real design.


class MamBONode(GenerationNode):
    """Stands in for a `stock` node, whose model it fits only when that is needed.

    Snapshots refer to this class by name.
    """

    def __init__(
        self, stock: GenerationNode, preset: str, seed: int | None, device: str | None
    ) -> None:
        super().__init__(
            name=stock.name,
            generator_specs=stock.generator_specs,
            transition_criteria=stock.transition_criteria,
            pausing_criteria=stock.pausing_criteria,
            best_model_selector=stock.best_model_selector,
            should_deduplicate=stock.should_deduplicate,
            input_constructors=stock.input_constructors,
            suggested_experiment_status=stock.suggested_experiment_status,
        )
        self.preset, self.seed, self.device = preset, seed, device
        self._loop: HostedLoop | None = None
        self._fitted_to: tuple[Any, ...] = ()

    def to_json(self) -> dict[str, Any]:
        search = {"preset": self.preset, "seed": self.seed, "device": self.device}
        return generation_node_to_dict(self) | {"search": search}

    @classmethod
    def deserialize_init_args(cls, args: dict[str, Any], *_: Any, **registries: Any) -> Any:
        return {"stock": generation_node_from_json(dict(args), **registries), **args["search"]}

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds a loop of its own, from the stored state."""
        return self.__dict__ | {"_loop": None, "_fitted_to": ()}

    def gen(
        self,
        *,
        experiment: Experiment,
        skip_fit: bool = False,
        data: Data | None = None,
        n: int | None = None,
        **arguments: Any,
    ) -> GeneratorRun | None:
        started, fixed = time.monotonic(), arguments.get("fixed_features")
        fixed = fixed or self.generator_specs[0].fixed_features
        fixed = {} if fixed is None else fixed.parameters
        try:
            pins = (translation := Translation(experiment)).pins(fixed)
        except InexpressibleError:
            pins = None
        if pins is None or self.input_constructors:
            return super().gen(
                experiment=experiment, skip_fit=skip_fit, data=data, n=n, **arguments
            )
        # With `skip_fit`, Ax is still collecting proposals, and has made no trials of them yet.
        loop = self._loop if skip_fit and self._loop else self._caught_up(translation, data, pins)
        self._loop, self._fitted_to = loop, ()
        try:
            points = loop.propose(n or 1, pins)
        except ExhaustedError:
            raise SearchSpaceExhausted(
                "Every arm that could be suggested was abandoned or stopped early. Widen the "
                "search space, or fix fewer parameters."
            ) from None
        run = GeneratorRun(
            [Arm(translation.parameters_at(x, fixed)) for x in points],
            fit_time=0.0,
            gen_time=time.monotonic() - started,
            generator_key=GENERATOR_KEY,
            gen_metadata={},
            generation_node_name=self.name,
            suggested_experiment_status=self.suggested_experiment_status,
        )
        store_snapshot(self.generation_strategy, run, loop.snapshot())
        return run

    def _caught_up(
        self, translation: Translation, data: Data | None, pins: np.ndarray
    ) -> HostedLoop:
        loop, trials = self._loop, translation.trials(data)
        problem = translation.problem.with_persistent_pins(pins, trials.values())
        if loop is None or loop.problem != problem:
            # Like the model, an unseeded search follows `Client(random_seed=...)`.
            seed = torch.initial_seed() if self.seed is None else self.seed
            settings = Settings(self.preset, seed, _LEAST_DESIGN, self.device)
            loop = HostedLoop(problem, settings, stored_snapshot(self.generation_strategy))
        loop.follow(trials)
        return loop

    def _fit(self, experiment: Experiment, data: Data | None = None, **kwargs: Any) -> None:
        super()._fit(experiment, data, **kwargs)
        self._fitted_to = _evidence(experiment)

    @property
    def _fitted_adapter(self) -> Adapter | None:
        now, then = _evidence(self.experiment), self._fitted_to
        if len(now) == len(then) and all(a is b for a, b in zip(now, then, strict=True)):
            return super()._fitted_adapter
        return DeferredAdapter(self._fit_now)

    def _fit_now(self) -> Any:
        self._fit(self.experiment)
        return super()._fitted_adapter


def _evidence(experiment: Experiment) -> tuple[Any, ...]:
    """What a fit depends on. Ax replaces each of these objects when it changes."""
    statuses = [trial.status for trial in experiment.trials.values()]
    return experiment.data, experiment.search_space, experiment.optimization_config, *statuses
