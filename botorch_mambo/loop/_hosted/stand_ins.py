"""Values for trials that were stopped before their end."""

from collections.abc import Sequence

import numpy as np


def final_value(reported: float, peers: Sequence[tuple[float, float]], sign: int) -> float:
    """What a stopped trial would have reached, if trials keep their order as they go on.

    This matches quantiles, so the reports may be on any scale that rises with the final value. The
    trial was stopped for lagging, and so is never taken to beat the best of its `peers`.

    Args:
        reported: Its last value.
        peers: For each complete trial, its value at that step and its final one.
        sign: 1 if lower values are better, or else -1.
    """
    early, final = np.sort(sign * np.array(peers), axis=0).T
    slope = np.ptp(final) / np.ptp(early) if np.ptp(early) and np.ptp(final) else 1.0
    beyond = max(sign * reported - early[-1], 0)
    return sign * float(np.interp(sign * reported, early, final) + slope * beyond)
