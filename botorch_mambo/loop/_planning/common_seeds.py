"""Common random numbers: which of the shared seeds each step gets."""

from botorch_mambo.loop._data.ledger import CONFIRMATION, INITIAL, Ledger, Step

_POINTS_PER_SEED = 12


def with_common_seeds(steps: list[Step], ledger: Ledger, replications: int) -> list[Step]:
    """A dozen new points share a seed, which cancels their noise; the next dozen get another.

    So no one seed's quirks can be fitted. A repeat gets the seed in use, or the first later one
    that its point has not had. The closing measurement gets fresh seeds.
    """
    unused: dict[bytes, int] = {}
    wanted = {step.x.tobytes() for step in steps if step.x in ledger}
    for order in ledger.orders if wanted else ():
        if order.stream is not None and (key := ledger.points[order.point].tobytes()) in wanted:
            unused[key] = order.stream + order.replications
    paired, points = [], len(ledger.points)
    for step in steps:
        current = 0 if step.stage == INITIAL else replications * (points // _POINTS_PER_SEED)
        stream = max(current, unused.get(step.x.tobytes(), 0))
        unused[step.x.tobytes()] = stream + step.replications
        points += step.x not in ledger
        paired.append(step if step.stage == CONFIRMATION else step._replace(stream=stream))
    return paired
