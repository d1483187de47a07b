"""Opening the pickles of versions 0.1 and 0.2, which held private objects under their names.

`keep_names` gives `pickle` something to find under each name that has gone: a `Record` of what the
object held. A public class's `__setstate__` knows an old state by its lack of a version, and a
function here turns it into version 1 of that class's state. Those read only attributes and class
names, so it is all one whether an object came back as a `Record` or as a class that still exists.
"""

import io
import json
import math
import sys
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np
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
        path = package
        for part in module_name.split("."):  # An import looks for each parent too.
            path += f".{part}"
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


# The loop

LOOP_NAMES = {
    "acquisition._acquisitions": "_thompson _upper_bound",
    "acquisition._allocation": "allocate_equally allocate_ocba",
    "acquisition._local.gp": "Learning",
    "acquisition._local.search": "LocalSearch",
    "acquisition._search": "Search",
    "loop._box": "Box",
    "loop._choice": "Choice",
    "loop._constraints": "Linear Nonlinear Sides",
    "loop._guide": "Guide",
    "loop._history": "Evaluation History",
    "loop._ledger": "Call Ledger Order _Buffer",
    "loop._mambo": "MamBO Request",
    "loop._options": "Options",
    "loop._outcomes": "Goal",
    "loop._planner": "Planner",
    "loop._region": "Region",
    "loop._repeats": "Repeats",
    "loop._report": "_fit_in_user_units",
    "loop._result": "Evaluation History Result",
    "loop._run": "Run",
    "loop._space": "Space",
    "loop._storage": "Storage StorageError",
    "loop._surrogate": "Fit Surrogate",
    "loop._targets": "Summary Warp",
    "running._run_file": "FileBusy StorageError",
}
_BUILT_IN = {
    "_thompson": "thompson",
    "_upper_bound": "ucb",
    "allocate_equally": "equal",
    "allocate_ocba": "ocba",
}
_FIRST_LOOP_ATTRIBUTES = {
    *("_space", "_settings", "_ledger", "_file", "_planner", "_saved_fit", "_settings_saved"),
    *("_unissued", "_earlier_additions"),
}
_BORROWED_FREEDOM = 6


def _box_state(box: Any) -> dict[str, Any]:
    """Of 0.2's `Box`, or 0.1's `Space`."""
    old = vars(box)
    return {
        "ends": np.stack([box.low, box.high]),
        "names": box.names if old.get("is_named") else None,
        "choices": old.get("choices", {}),
        "gives_dicts": old.get("gives_dicts", False),
        "points_like": box.like if old["_gives_tensors"] else None,
        "like": box.like,
        "integer": np.flatnonzero(box.integer).tolist(),
        "log_scale": np.flatnonzero(box.log_scale).tolist(),
        "step": None,
    }


def result_state(old: dict[str, Any]) -> dict[str, Any]:
    X, summary, box, start, options = old.pop("_make_model").args
    freedom = np.maximum(summary.counts - 1, 0)
    pooled = summary.squares.sum() / max(freedom.sum(), 1)
    with np.errstate(over="ignore"):
        variances = (summary.squares + _BORROWED_FREEDOM * pooled) / (freedom + _BORROWED_FREEDOM)
    recipe = {"X": np.array(X), "means": summary.means, "start": start, "options": options}
    recipe["noise"] = variances / summary.counts if freedom.any() else None
    added = {"metrics": {}, "feasibility": 1.0, "failure_rate": 0.0}
    return added | old | {"_box": _box_state(box), "_recipe": recipe}


def loop_state(old: dict[str, Any]) -> dict[str, Any]:
    """Of a `MamBO`. The aggregate is kept, and the local search starts afresh from the values."""
    first = "_planner" in old
    if first:
        run = {name.lstrip("_"): old.pop(name) for name in _FIRST_LOOP_ATTRIBUTES}
        settings, surrogate = run["settings"], run["planner"].surrogate
    else:
        run = vars(old.pop("_run"))
        settings, surrogate = run["_settings"], run["planner"].guide.surrogate
    options = _fields(run["planner"].options)
    del options["preset"]
    for name in ("acquisition", "allocation"):
        if getattr(options[name], "__module__", "").partition(".")[0] == "botorch_mambo":
            options[name] = _BUILT_IN[options[name].__name__]
    space: dict[str, Any] = {"linear": None, "nonlinear": []}
    space["box"] = _box_state(run["space"] if first else run["space"].box)
    if not first and (region := run["space"].region):
        space["linear"] = region.linear.given, region.linear.sides.low, region.linear.sides.high
        space["nonlinear"] = [
            (each["_function"], each["sides"].low, each["sides"].high, each["_jacobian"])
            for each in map(vars, region.nonlinear)
        ]
    tables = _tables(run["ledger"], settings, surrogate.fit)
    state = {"format": 2, "tables": tables, "space": space, "options": options}
    return old | {"_run_state": state | {"storage": getattr(run.get("storage"), "path", None)}}


def _tables(ledger: Any, settings: dict[str, Any], fit: Any) -> dict[str, list[Any]]:
    """As in a run file, whose reader fills in the settings that later formats added."""
    sign, arrays = ledger.sign, {}
    if fit is not None:
        arrays = {key: tensor.cpu().numpy() for key, tensor in fit.model.state_dict().items()}
        arrays["calls"] = fit.calls
    np.savez(buffer := io.BytesIO(), **arrays)
    orders = [(*order, None)[:6] for order in ledger.orders]
    calls: list[Any] = [(*call, None, {})[:5] for call in ledger.calls]
    return {
        "settings": [(json.dumps(settings),)],
        "points": [(x.astype("<f8").tobytes(),) for x in ledger.points],
        "requests": [(*order[:3], sign * order[3], *order[4:]) for order in orders],
        "calls": [(*c[:2], sign * c[2], c[3], None, json.dumps(dict(c[4]))) for c in calls],
        "model": [(buffer.getvalue(),)],
    }
