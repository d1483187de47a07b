"""Ax's acquisition step, with optimiser settings that suit many inputs."""

from typing import Any

from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from torch import Tensor


class AroundBestAcquisition(Acquisition):
    """Also starts from near the best points. Snapshots refer to this class by name."""

    def optimize(
        self,
        n: int,
        search_space_digest: SearchSpaceDigest,
        inequality_constraints: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> tuple[Tensor, Tensor, Tensor]:
        # Ax's other optimisers refuse these options, and such starts may break constraints.
        restricted = inequality_constraints or kwargs.get("equality_constraints")
        if not (search_space_digest.discrete_choices or restricted):
            options = {"sample_around_best": True, "maxiter": 50}
            ours = {"num_restarts": 4, "raw_samples": 256, "options": options}
            kwargs["optimizer_options"] = ours | (kwargs.get("optimizer_options") or {})
        return super().optimize(n, search_space_digest, inequality_constraints, *args, **kwargs)
