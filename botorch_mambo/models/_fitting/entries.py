"""A scaling and a submodel's hyperparameters as entries of a `state_dict`."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from botorch_mambo.models._embeddings import FAMILIES
from botorch_mambo.models._roles import NO_ROLES, Roles
from botorch_mambo.models._scaling import Scaling
from botorch_mambo.models._submodels.given_kernel import GIVEN, GivenKernel
from botorch_mambo.models._submodels.hyperparameters import Hyperparameters
from botorch_mambo.models._submodels.structure import Structure
from botorch_mambo.models._submodels.trend import Trend

_KERNELS = ("rbf", "matern", GIVEN)  # A `state_dict` refers to these by position: only append.
_SCALING = ("centre", "width", "y_mean", "y_std")
# A submodel's plain numbers, each stored only where it differs from this default.
_NUMBERS = {"scatter": math.inf, "local_share": 0.0, "inflation": 1.0, "least_noise": 0.0}
# The endings of the keys that are read back as Python numbers.
PLAIN_NUMBERS = ("counts", "kinds", *_NUMBERS)


def prefixed(prefix: str, entries: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {prefix + key: tensor for key, tensor in entries.items()}


def scaling_entries(scaling: Scaling) -> dict[str, Tensor]:
    entries = {name: getattr(scaling, name) for name in _SCALING}
    if scaling.roles.structured:
        kinds = scaling.roles.to_kinds(len(scaling.centre))
        entries["kinds"] = torch.tensor(kinds, device=scaling.centre.device)
    return entries


def read_scaling(entries: Mapping[str, Tensor], prefix: str) -> Scaling:
    kinds = entries.get(prefix + "kinds")
    roles = NO_ROLES if kinds is None else Roles.from_kinds(kinds.tolist())
    centre, width, y_mean, y_std = (entries[prefix + name] for name in _SCALING)
    return Scaling(centre, width, y_mean, y_std, roles)


def submodel_entries(hyperparameters: Hyperparameters) -> dict[str, Tensor]:
    embedding, variance = hyperparameters.embedding, hyperparameters.variance
    kinds = [FAMILIES.index(type(embedding)), _KERNELS.index(hyperparameters.kernel)]
    entries = {
        "kinds": torch.tensor(kinds, device=variance.device),
        "fixed": embedding.fixed,
        "theta": embedding.theta,
        "variance": variance,
        "nugget": hyperparameters.nugget,
    }
    for name, default in _NUMBERS.items():
        if (value := getattr(hyperparameters, name)) != default:
            entries[name] = variance.new_tensor(value)
    if (structure := hyperparameters.structure) is not None:
        entries |= {"structure.tasks": structure.tasks, "structure.theta": structure.theta}
    if hyperparameters.trend is not None:
        entries["trend"] = hyperparameters.trend.theta
    return entries


def read_submodel(entries: Mapping[str, Tensor], prefix: str, roles: Roles) -> Hyperparameters:
    family, kernel = entries[prefix + "kinds"].tolist()
    is_given, structure = _KERNELS[kernel] == GIVEN, None
    if roles.structured and not is_given:
        tasks, theta = entries[prefix + "structure.tasks"], entries[prefix + "structure.theta"]
        structure = Structure(roles, tasks, theta)
    return (GivenKernel if is_given else Hyperparameters)(
        FAMILIES[family](entries[prefix + "fixed"], entries[prefix + "theta"]),
        _KERNELS[kernel],
        entries[prefix + "variance"],
        entries[prefix + "nugget"],
        **{name: float(entries.get(prefix + name, v)) for name, v in _NUMBERS.items()},
        structure=structure,
        trend=Trend(entries[prefix + "trend"]) if prefix + "trend" in entries else None,
    )
