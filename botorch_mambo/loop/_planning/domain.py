"""The space and the ledger, as the search needs to know them."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from botorch_mambo._space.space import Space
from botorch_mambo.acquisition._domain import Domain, Tangents
from botorch_mambo.loop._data.ledger import INITIAL, SEARCH, Ledger


def domain_of(ledger: Ledger, space: Space, centre: Tensor | None = None) -> Domain:
    """The cube of a `space` that may be pinned, with the steps that inputs take from `centre`."""
    box, tensor = space.box, partial(torch.tensor, device=space.like.device)
    at = box.low
    if centre is not None and space.unit_integer.any():
        at = space.from_unit(centre[None])[0]

    def is_new(unit: Tensor) -> Tensor:
        return tensor([x not in ledger for x in space.from_unit(unit)], dtype=torch.bool)

    def tangents(unit: Tensor) -> Tangents:
        return Tangents(*map(tensor, space.tangents(unit)))

    return Domain(
        tensor(np.where(space.unit_one_hot, 1.0, space.steps_at(at))),
        [tensor(columns) for columns in space.one_hot_groups],
        tensor(~space.reach.free[space.unit_inputs]),
        space.snap,
        is_new,
        None if space.feasible_set is None else tangents,
        tensor(space.resolution),
    )


def pending_points(ledger: Ledger, space: Space) -> Tensor:
    awaited = [ledger.orders[i] for i in ledger.open_slots]
    return space.to_unit(ledger.rows([o.point for o in awaited if o.stage in (INITIAL, SEARCH)]))
