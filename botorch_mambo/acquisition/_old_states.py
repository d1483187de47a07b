"""The search's state as version 0.3 stored it, with its strategies known by position."""

from collections.abc import Mapping

import numpy as np

from botorch_mambo.acquisition._portfolio import GLOBAL, REGION, region_name

_RENAMED = {
    "explored": "global.pending",
    "spent": "global.spent",
    "worth": "global.reward",
    "challenges": "challenger.challenges",
}


def upgraded(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays under today's names. Newer ones are returned as they are."""
    if "credits" not in arrays:
        return dict(arrays)
    credits = arrays["credits"]
    if "births" in arrays:  # Only a front has these.
        names = [GLOBAL, "filling", *map(region_name, range(len(credits) - 2))]
        renamed = _RENAMED | {"visited": "filling.filled"}
    else:
        names = [GLOBAL, REGION, "challenger"]
        renamed = _RENAMED | {"visited": "challenger.visited"}
    entries = {renamed.get(key, key): each for key, each in arrays.items() if key != "credits"}
    return entries | {f"credits.{n}": np.array(c) for n, c in zip(names, credits, strict=True)}
