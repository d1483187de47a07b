"""Thompson sampling of a few changes to the incumbent's switches, options and short lists."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo.acquisition._changes import Changes
from botorch_mambo.acquisition._domain import repeats
from botorch_mambo.acquisition._region.fit import to_array
from botorch_mambo.acquisition._region.state import MOST_PENDING
from botorch_mambo.acquisition._strategies.protocol import Ask, Strategy
from botorch_mambo.models._local import LocalGP

_MOST_CHANGES = 200  # Their joint posterior takes cubic time.
_DRAWS_FOR_EACH_POINT = 6  # Many draws give a point that is already known.


@dataclass
class ChangeSearch(Strategy):
    """A random probe wastes most of its changes on options that are known to be poor.

    This strategy draws the effect of every single change from the local model's posterior, and
    makes the best few of them together. The incumbent counts these points as its own probes.
    """

    def weight(self, ask: Ask) -> float:
        if ask.fit is None or ask.dataset.limited:
            return 0.0
        share = ask.domain.coarse_share
        return ask.settings.change_weight * share**2

    def propose(self, q: int, ask: Ask) -> Tensor:
        assert ask.fit is not None
        x, region = _base(ask), ask.regions[0]
        changes = Changes.of(x, ask.domain)
        changes = changes.at(_random.permutation(ask.generator, x, len(changes))[:_MOST_CHANGES])
        if not len(changes):
            return x[None][:0]
        offsets, inputs = changes.offsets(), to_array(changes.inputs)
        normals = _random.normal(ask.generator, x, _DRAWS_FOR_EACH_POINT * q, 1 + len(changes))
        effects = to_array(_effects(ask.fit.gp, x, offsets, normals))
        most = max(2, ask.settings.change_share * len(np.unique(inputs)))
        sizes = (most + 1) ** to_array(_random.uniform(ask.generator, x, len(effects)))
        trials: list[Tensor] = []
        for drawn, size in zip(effects, sizes.astype(int), strict=True):
            order = drawn.argsort()
            best = order[np.sort(np.unique(inputs[order], return_index=True)[1])][:size]
            # The later draws keep their harmful changes too, in case all else is known.
            if len(trials) < len(effects) / 2:
                best = best[: max(1, (drawn[best] < 0).sum())]
            trials.append(x + offsets[best].sum(0))
        points = ask.domain.snap(torch.stack(trials))
        points = points[ask.domain.is_new(points) & ~repeats(points, ask.chosen)][:q]
        region.pending = torch.cat([region.pending, points])[-MOST_PENDING:]
        return points


def _base(ask: Ask) -> Tensor:
    """The centre, or without noise the newest of the best points, so that plateaus are crossed."""
    dataset, x = ask.dataset, ask.regions[0].centre
    if dataset.noise_free[0] or not dataset.objective.squares.any():
        values = np.where(dataset.eligible, dataset.objective.means, np.inf)
        x = dataset.X[np.flatnonzero(values == values.min())[-1]]
    return ask.domain.snap(x[None])[0]


def _effects(gp: LocalGP, x: Tensor, offsets: Tensor, normals: Tensor) -> Tensor:
    """For each row of `normals`, a joint draw of the effect of each offset from `x`."""
    mean, covariance = gp.joint(torch.cat([x[None], x + offsets]))
    variances, axes = torch.linalg.eigh(covariance)
    values = mean[:, 0] + (normals * variances.clamp_min(0).sqrt()) @ axes.T
    return values[:, 1:] - values[:, :1]
