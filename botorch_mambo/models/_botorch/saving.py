"""The model's own entries in a `state_dict`."""

from collections.abc import Mapping
from itertools import product

import torch
from torch import Tensor

from botorch_mambo.models._fitting.learned import Learned, like
from botorch_mambo.models._roles import Roles

# Formats 3 and 4 only add entries, and a state without them gives the results that it always gave.
# Format 3 adds `inflation` and `least_noise`. Format 4 adds `trend`, `structure` and `noise`.
FORMAT_VERSION = 4
OWN_ENTRIES = ("states.", "format_version")


def to_entries(columns: list[Learned]) -> dict[str, Tensor]:
    entries = {
        f"states.{i}.{key}": tensor.clone()
        for i, learned in enumerate(columns)
        for key, tensor in learned.to_tensors().items()
    }
    version = torch.tensor(FORMAT_VERSION, device=columns[0].weights.device)
    return entries | {"format_version": version}


def from_entries(saved: Mapping[str, Tensor], template: Tensor, outputs: int) -> list[Learned]:
    """Read any format so far, into the dtype and device of `template`."""
    if "format_version" not in saved:
        raise ValueError("`state_dict` has no format version; pass one saved by this class.")
    if (version := int(saved["format_version"].max())) > FORMAT_VERSION:
        raise ValueError(
            f"`state_dict` has format {version}, and this botorch_mambo reads up to "
            f"{FORMAT_VERSION}; upgrade the package."
        )
    grouped: dict[int, dict[str, Tensor]] = {}
    for key, tensor in saved.items():
        if key.startswith("states."):
            _, index, name = key.split(".", 2)
            grouped.setdefault(int(index), {})[name] = like(template)(tensor)
    columns = _unbatched([grouped[i] for i in sorted(grouped)], outputs)
    if version == 1 and "likelihood.noise_covar.raw_noise" not in saved:
        # Format 1 has no `known_noise`, but its held-out rows are a sample of it.
        for tensors in columns:
            tensors["known_noise"] = tensors.get("held_out.noise", template.new_zeros(1)).mean()
    try:
        return [Learned.from_tensors(tensors) for tensors in columns]
    except KeyError as missing:
        raise ValueError(f"`state_dict` lacks the entry {missing}; pass it whole.") from None


def _unbatched(columns: list[dict[str, Tensor]], outputs: int) -> list[dict[str, Tensor]]:
    """A column for each batch, if the entries were expanded or stacked by leading dimensions."""
    batch = columns[0]["calibration"].shape if columns and "calibration" in columns[0] else ()
    if not batch:
        return columns
    if any(each.shape[: len(batch)] != batch for tensors in columns for each in tensors.values()):
        raise ValueError(
            f"Only some entries of `state_dict` have the batch shape {tuple(batch)}; expand all "
            "that start with `states.`."
        )
    size = max(1, len(columns) // outputs)
    return [
        {name: each[place] for name, each in tensors.items()}
        for first in range(0, len(columns), size)
        for place in product(*map(range, batch))
        for tensors in columns[first : first + size]
    ]


def check_compatible(name: str, columns: list[Learned], count: int, d: int, roles: Roles) -> None:
    if [len(learned.scaling.centre) for learned in columns] != [d] * count:
        raise ValueError(
            f"`{name}` comes from a model with other numbers of inputs, outputs or batches; "
            "fit this model afresh."
        )
    if columns[0].scaling.roles != roles:
        raise ValueError(
            f"`{name}` comes from a model with other `cat_dims`, `task_feature` or "
            "`data_fidelities`; build both models with the same ones."
        )
