"""Opening the pickles of versions 0.1 and 0.2, which held private objects under their names.

`keep_names` gives `pickle` something to find under each name that has gone: a `Record` of what the
object held. A public class's `__setstate__` knows an old state by its lack of a `version`, and a
function here turns it into version 1 of that class's state. Those read only attributes and class
names, so it is all one whether an object came back as a `Record` or as a class that still exists.
"""

import math
import sys
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import torch
from torch import Tensor


class Record:
    """An object's attributes, or a named tuple's items."""

    _items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> "Record":
        record = super().__new__(cls)
        record._items = items  # noqa: SLF001
        return record

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)


def keep_names(package: str, names: Mapping[str, str], moved: Mapping[str, Any]) -> None:
    """Let `pickle` find the `names` in each module. Call it once `package` has imported its own.

    Args:
        package: The package that the modules were in.
        names: For each module, the names that a pickle may hold, with spaces between.
        moved: What to give for a name in place of a `Record`.
    """
    for module_name, listed in names.items():
        path = f"{package}.{module_name}"
        module = sys.modules.setdefault(path, ModuleType(path))
        for name in listed.split():
            owner = module
            for part in name.split("."):
                if not hasattr(owner, part):
                    record = type(part, (Record,), {"__module__": path})
                    setattr(owner, part, moved.get(part, record))
                owner = getattr(owner, part)


def check_version(what: str, version: int, newest: int) -> None:
    if version > newest:
        raise ValueError(
            f"This {what} was pickled in format {version}, and this botorch_mambo reads up to "
            f"{newest}; upgrade the package."
        )


# The model

MODEL_NAMES = {
    "_aggregated": "AggregatedEmbeddedGP",
    # 0.1
    "_base": "Observed Update",
    "_data": "BasisMean Data Points Scaling",
    "_ensemble": "Ensemble",
    "_heldout": "HeldOut",
    "_member": "Member",
    "_pooling": "PooledPredictor",
    "_predictor": "Added Embedded Predictor",
    "_projections": "Additive Dense Linear LowRank Sparse",
    "_recipe": "Recipe",
    "_state": "State",
    # 0.2
    "_botorch.columns": "Observed Update",
    "_botorch.module": "AggregateModule._finish_loading",
    "_botorch.noise": "_Unconstrained",
    "_botorch.snapshot": "Snapshot",
    "_embeddings.additive": "Additive",
    "_embeddings.dense": "Dense",
    "_embeddings.identity": "Identity",
    "_embeddings.linear": "Linear",
    "_embeddings.low_rank": "LowRank",
    "_embeddings.sparse": "Sparse",
    "_embeddings.uneven": "Uneven",
    "_fitting.held_out": "HeldOut",
    "_fitting.learned": "Learned",
    "_options": "ModelOptions",
    "_prediction.aggregate": "Aggregate",
    "_scaling": "BasisMean Data GivenMean Points Scaling",
    "_submodels.cells": "Cells",
    "_submodels.given_kernel": "GivenKernel",
    "_submodels.hyperparameters": "Embedded Hyperparameters",
    "_submodels.neighbours": "Neighbours _Subset",
    "_submodels.pooled": "PooledSubmodel _share_of_mean",
    "_submodels.submodel": "Added Submodel",
}
_FAMILIES = ("Dense", "Linear", "Sparse", "Additive", "LowRank", "Identity", "Uneven")
_KERNELS = ("rbf", "matern", "covar_module")
_MODEL_ATTRIBUTES = {
    *("_observed", "_updates", "_noise_is_transformed", "_num_outputs", "_dim", "_options"),
    *("_recipe", "_seed", "_known", "_states", "_cache", "_load_state_dict_post_hooks"),
    *("_seen_modules", "_seen_noise", "_shown_noise"),
}


def _fields(old: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(old).items() if not name.startswith("_")}


def model_state(old: dict[str, Any]) -> dict[str, Any]:
    """Of an `AggregatedEmbeddedGP`. Its caches are dropped."""
    first = "_recipe" in old
    learned, noise = (
        old["_states" if first else "_known"],
        old["_modules"]["likelihood"].noise_covar,
    )
    module = {name: value for name, value in old.items() if name not in _MODEL_ATTRIBUTES}
    module["_parameters"].pop("_anchor", None)
    inferred = "raw_noise" in dict(noise.named_parameters(recurse=False))
    kind = type(noise.raw_noise_constraint).__name__ if inferred else None
    # 0.2 took up a noise set by hand only when the model was next used.
    seen, now = vars(old.get("_seen_noise", Record())), noise.raw_noise if inferred else noise.noise
    hooks = old["_load_state_dict_post_hooks"].values()
    return {
        "version": 1,
        "data": tuple(old["_observed"]),
        "noise_is_transformed": old.get("_noise_is_transformed", False),
        "updates": [tuple(each) for each in old["_updates"]],
        "options": _fields(old["_recipe" if first else "_options"]),
        "seed": learned[0].seed if first else old["_seed"],
        "learned": learned and _entries(learned, 1 if first and not inferred else 2),
        "module": module,
        "hooks": [each for each in hooks if getattr(each, "__name__", "") != "_finish_loading"],
        "has_old_default_likelihood": inferred and (first or kind == "_Unconstrained"),
        "noise_was_set": not all(torch.equal(each, now) for each in seen.get("_tensors", [])),
    }


def _entries(columns: list[Any], version: int) -> dict[str, Tensor]:
    """As in a `state_dict`. Its format 1 leaves the known noise to be worked out."""
    entries = {"format_version": torch.tensor(version, device="cpu")}
    for i, old in enumerate(columns):
        own, integers = _fields(old), old.weights.long().new_tensor
        found = {name: own.get(name) for name in ("weights", "calibration", "known_noise")}
        found["counts"] = integers([old.seed, old.fits, old.rows_seen])
        for part in ("scaling", "held_out"):
            if own[part] is not None:
                found |= {f"{part}.{name}": value for name, value in _fields(own[part]).items()}
        for j, member in enumerate(map(_fields, own.get("members") or own["hyperparameters"])):
            embedding = member.get("projection") or member["embedding"]
            kinds = _FAMILIES.index(type(embedding).__name__), _KERNELS.index(member["kernel"])
            values = {
                "kinds": integers(kinds),
                "fixed": embedding.fixed,
                "theta": embedding.theta,
                "variance": member["variance"],
                "nugget": member["nugget"],
                "scatter": old.weights.new_tensor(member.get("scatter", math.inf)),
                "local_share": old.weights.new_tensor(member.get("local_share", 0)),
            }
            found |= {f"members.{j}.{name}": value for name, value in values.items()}
        entries |= {f"states.{i}.{name}": t for name, t in found.items() if t is not None}
    return entries
