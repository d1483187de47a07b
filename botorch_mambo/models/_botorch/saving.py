"""The model's own entries in a `state_dict`."""

from collections.abc import Mapping

import torch
from torch import Tensor

from botorch_mambo.models._fitting.learned import Learned, like

FORMAT_VERSION = 3  # It adds `inflation` and `least_noise`, whose defaults give format 2's results.
OWN_ENTRIES = ("states.", "format_version")


def to_entries(columns: list[Learned]) -> dict[str, Tensor]:
    entries = {
        f"states.{i}.{key}": tensor.clone()
        for i, learned in enumerate(columns)
        for key, tensor in learned.to_tensors().items()
    }
    version = torch.tensor(FORMAT_VERSION, device=columns[0].weights.device)
    return entries | {"format_version": version}


def from_entries(saved: Mapping[str, Tensor], template: Tensor) -> list[Learned]:
    """Read any format so far, into the dtype and device of `template`."""
    if "format_version" not in saved:
        raise ValueError("`state_dict` has no format version; pass one saved by this class.")
    if (version := int(saved["format_version"])) > FORMAT_VERSION:
        raise ValueError(
            f"`state_dict` has format {version}, and this botorch_mambo reads up to "
            f"{FORMAT_VERSION}; upgrade the package."
        )
    grouped: dict[int, dict[str, Tensor]] = {}
    for key, tensor in saved.items():
        if key.startswith("states."):
            _, index, name = key.split(".", 2)
            grouped.setdefault(int(index), {})[name] = like(template)(tensor)
    if version == 1 and "likelihood.noise_covar.raw_noise" not in saved:
        # Format 1 has no `known_noise`, but its held-out rows are a sample of it.
        for tensors in grouped.values():
            tensors["known_noise"] = tensors.get("held_out.noise", template.new_zeros(1)).mean()
    try:
        return [Learned.from_tensors(grouped[i]) for i in range(len(grouped))]
    except KeyError as missing:
        raise ValueError(f"`state_dict` lacks the entry {missing}; pass it whole.") from None


def check_compatible(name: str, columns: list[Learned], count: int, d: int) -> None:
    if [len(learned.scaling.centre) for learned in columns] != [d] * count:
        raise ValueError(
            f"`{name}` comes from a model with other numbers of inputs, outputs or batches; "
            "fit this model afresh."
        )
