"""Ax's acquisition step, aimed at the target task and fidelity, and suited to many inputs."""

from dataclasses import replace
from typing import Any

from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch_base import TorchOptConfig
from botorch.acquisition import qMultiFidelityKnowledgeGradient
from botorch.acquisition.max_value_entropy_search import qMultiFidelityMaxValueEntropy
from torch import Tensor

_CHOOSE_FIDELITIES = (qMultiFidelityKnowledgeGradient, qMultiFidelityMaxValueEntropy)


class AroundBestAcquisition(Acquisition):
    """Also starts from near the best points. Snapshots refer to this class by name.

    A task or a fidelity that the user has not fixed is held at its target, unless the acquisition
    function is one that chooses the fidelity.
    """

    def __init__(
        self, *, search_space_digest: SearchSpaceDigest, torch_opt_config: TorchOptConfig, **kw: Any
    ) -> None:
        digest, held = search_space_digest, search_space_digest.task_features
        if not issubclass(kw.get("botorch_acqf_class") or object, _CHOOSE_FIDELITIES):
            # Ax would pass the fidelities to a function that refuses them.
            digest, held = replace(digest, fidelity_features=[]), held + digest.fidelity_features
        self._targets = {column: float(digest.target_values[column]) for column in held}
        fixed = self._with_targets(torch_opt_config.fixed_features)
        config = replace(torch_opt_config, fixed_features=fixed)
        super().__init__(search_space_digest=digest, torch_opt_config=config, **kw)

    def _with_targets(self, fixed: dict[int, float] | None) -> dict[int, float] | None:
        return self._targets | (fixed or {}) if self._targets else fixed

    def optimize(
        self,
        n: int,
        search_space_digest: SearchSpaceDigest,
        inequality_constraints: Any = None,
        equality_constraints: Any = None,
        fixed_features: dict[int, float] | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> tuple[Tensor, Tensor, Tensor]:
        constraints = inequality_constraints, equality_constraints
        # Ax's other optimisers refuse these options, and such starts may break constraints.
        if not (search_space_digest.discrete_choices or any(constraints)):
            options = {"sample_around_best": True, "maxiter": 50}
            ours = {"num_restarts": 4, "raw_samples": 256, "options": options}
            kwargs["optimizer_options"] = ours | (kwargs.get("optimizer_options") or {})
        fixed = self._with_targets(fixed_features)
        return super().optimize(n, search_space_digest, *constraints, fixed, *args, **kwargs)
