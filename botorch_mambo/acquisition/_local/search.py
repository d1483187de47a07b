"""One local search: its state, how new values change it, and what it asks for."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from botorch_mambo.acquisition._evidence import Domain, Evidence
from botorch_mambo.acquisition._global import effective_dimension
from botorch_mambo.acquisition._local.descent import descend
from botorch_mambo.acquisition._local.geometry import Geometry
from botorch_mambo.acquisition._local.gp import Learning, LocalGP
from botorch_mambo.acquisition._local.neighbourhood import Neighbourhood, limit_groups, to_array
from botorch_mambo.acquisition._local.probes import directions, probes

FIRST_SCALE = 0.15
_FINAL_SHARE = 0.2
_PAIRED = 0.5  # Under common seeds narrow probes lose little to noise.
_LEAST_SCALE = 1e-9
_MOST_TURNED = 128
_CENTRE_EVERY = 12
_REACH = 1.5
_SIGNAL_TO_NOISE = 3.0
_ROUGH = 1.5
_LUCK = 2.5  # the depth of the best dip nearby, in deviations of the roughness
_NARROWING = 3.0
_FIRST_STEPS = 10


def round_size(d: int) -> int:
    """The probes that are worth one update."""
    return min(d, max(4, d // 8), 16)


@dataclass(frozen=True)
class LocalSearch:
    """
    Attributes:
        centre: The best guess of this basin's optimum.
        anchor: Where the centre was about `memory` probes ago.
        scale: A probe's deviation along a typical input.
        log_metric: See `Geometry`.
        learning: For each GP of the neighbourhood.
        level, gain: The objective at the centre, and how much lower that is than at the anchor.
        born: The run's calls when it began.
        asked, absorbed: The probes asked for, and those whose values it has acted on.
        centred: `asked` when the centre was last evaluated.
    """

    centre: Tensor
    anchor: Tensor
    scale: float
    log_metric: Tensor
    learning: list[Learning]
    level: float
    gain: float
    born: int
    asked: int = 0
    absorbed: int = 0
    centred: int = 0

    @classmethod
    def at(cls, centre: Tensor, evidence: Evidence) -> "LocalSearch":
        size = len(centre) * (1 < len(centre) <= _MOST_TURNED)
        learning = [Learning.initial(centre)] * (1 + len(limit_groups(len(evidence.limited))))
        metric = centre.new_zeros(size, size)
        scale = float(
            torch.minimum(centre, 1 - centre).mean().div(2).clamp(FIRST_SCALE / 3, FIRST_SCALE)
        )
        return cls(centre, centre, scale, metric, learning, 0.0, 0.0, evidence.calls)

    @property
    def memory(self) -> int:
        """The probes over which progress is judged: enough to measure a slope."""
        return max(12, min(len(self.centre), 200))

    @cached_property
    def weights(self) -> Tensor:
        """An input matters if any output depends on it."""
        return torch.stack([each.weights for each in self.learning]).mean(0)

    def knowing(self, sensitivity: Tensor, around: Neighbourhood | None = None) -> "LocalSearch":
        """The search with another's view of which inputs matter, if that is far sparser.

        A path of points can make any objective look sparse, so the rows `around` must agree, by
        more than the freedom to choose the inputs would explain.
        """
        dimension = effective_dimension(sensitivity)
        if 4 * dimension > effective_dimension(self.weights) or len(self.learning) > 1:
            return self
        if around is not None:
            gp, other = around.models[0].gp, self.learning[0].with_weights(sensitivity, False)
            gain = gp.loss - LocalGP(gp.rows, around.geometry, other.logs).loss
            if gain < dimension * math.log(len(sensitivity)) / 2:
                return self
        learning = [self.learning[0].with_weights(sensitivity)]
        return replace(self, learning=learning, log_metric=torch.zeros_like(self.log_metric))

    def geometry(self, domain: Domain) -> Geometry:
        return Geometry(self.scale, self.weights, self.log_metric, domain.steps)

    def updated(
        self, evidence: Evidence, domain: Domain, arrived: int, budget: int | None
    ) -> tuple["LocalSearch", Neighbourhood]:
        """The search after `arrived` more calls of the run, and the GPs that it went by."""
        new, d = min(self.asked - self.absorbed, arrived), len(self.centre)
        steps = (
            min(math.ceil(2 * new / round_size(d)), 4) if self.learning[0].steps else _FIRST_STEPS
        )
        around = Neighbourhood(evidence, self.centre, self.geometry(domain), self.learning, steps)
        learning = [model.learning for model in around.models]
        if not new:
            return replace(self, learning=learning), around
        centre = descend(around, domain, self.centre, _REACH * new**0.5)
        gp, (levels,), *_ = around.models[0]
        here, before = to_array(gp.mean(torch.stack([centre, self.anchor])))[:, 0]
        share, absorbed = min(1, new / self.memory), self.absorbed + new
        # The anchor starts at the centre, so at first it shows only a part of the progress.
        drop = (before - here) / (1 - math.exp(-absorbed / self.memory))
        growth = self._growth(around, centre, drop)
        if absorbed >= self.memory and self._has_smoothed_enough(around, drop, budget):
            (centre, here), growth = around.lowest_point(), -_NARROWING
        scale = self.scale * math.exp(min(0.3, 1.2 * share) * growth)
        widest = self._widest(evidence.calls, budget) * (_PAIRED if evidence.is_paired else 1)
        scale = min(max(scale, _LEAST_SCALE), widest)
        level, earlier = levels.invert(np.array([here, here + drop])).tolist()
        return replace(
            self,
            centre=centre,
            anchor=self.anchor.lerp(centre, share),
            scale=scale,
            log_metric=self._turned(gp, centre, share / 2),
            learning=learning,
            level=level,
            gain=earlier - level,
            absorbed=absorbed,
        ), around

    def _has_smoothed_enough(self, around: Neighbourhood, drop: float, budget: int | None) -> bool:
        """Whether a dip that the probes are too wide to follow offers more than the trend does."""
        calls, roughness = around.evidence.calls, around.roughness(self.memory)
        left = calls if budget is None else budget - calls
        return roughness > 0 and drop * max(left / self.memory, 3) < _LUCK * roughness

    def _growth(self, around: Neighbourhood, centre: Tensor, drop: float) -> float:
        """The logarithm of the scale wanted, over the present one.

        Probes should rise above the centre by about what the search has lately gained, since
        that is the best guess of what is left to gain, but always by enough to clear the noise.
        """
        recent = around.is_recent
        wanted = -1.0
        for i, (gp, levels, noises, _) in enumerate(around.models):
            rises = to_array(gp.fitted - gp.mean(centre[None]))[recent]
            rise = np.abs(np.median(rises, 0)) if i == 0 else rises.std(0)
            errors = to_array(gp.misses)[recent]
            error = np.sqrt(np.mean(errors**2, 0))
            noise = [
                n.variance**0.5 / s.unit if n.freedom else np.inf
                for n, s in zip(noises, levels, strict=True)
            ]
            least = np.maximum(_SIGNAL_TO_NOISE * np.minimum(noise, error), _ROUGH * error)
            ratio = np.maximum(least, drop * (i == 0)) / np.maximum(rise, 1e-12)
            wanted = max(wanted, math.log(max(ratio.max(), 1e-12)) / 2)
        return min(wanted, 0.5)

    def _widest(self, calls: int, budget: int | None) -> float:
        """Wide probes smooth a rough objective over, and the answer must in the end see it."""
        age = calls - self.born
        progress = 2 * age / (age + 500) if budget is None else age / max(budget - self.born, 1)
        return FIRST_SCALE * _FINAL_SHARE ** min(progress, age / (3 * len(self.centre)), 1.5)

    def _turned(self, gp: LocalGP, centre: Tensor, rate: float) -> Tensor:
        """The metric, moved toward one in which the GP curves alike in all directions."""
        if not len(self.log_metric):
            return self.log_metric
        sizes, axes = torch.linalg.eigh(gp.curvature(centre).nan_to_num(0, 0, 0))
        logs = (sizes.abs() / sizes.abs().mean().clamp_min(1e-30) + 0.3).log()
        return self.log_metric * (1 - rate / 10) + rate * (axes * (logs - logs.mean())) @ axes.T

    def propose(
        self, q: int, domain: Domain, seed: int, generator: Generator, closing: bool
    ) -> tuple["LocalSearch", Tensor]:
        """`q` points. The centre is among them now and then, so that it can be the answer."""
        due = closing or self.asked - self.centred >= min(_CENTRE_EVERY, 2 * len(self.centre) + 1)
        points = self.centre[None][: int(due and bool(domain.is_new(self.centre[None])))]
        centred = self.asked if len(points) else self.centred
        if count := q - len(points):
            draws = directions(seed + self.born, self.asked, count, self.centre)
            others = probes(self.centre, self.geometry(domain), draws, domain, generator)
            points = torch.cat([points, others])
        return replace(self, asked=self.asked + q, centred=centred), points

    def to_arrays(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["learning"] = torch.stack(
            [torch.stack(torch.broadcast_tensors(*each)) for each in self.learning]
        )
        return {k: v.cpu().numpy() if torch.is_tensor(v) else v for k, v in values.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], like: Tensor) -> "LocalSearch":
        values: dict[str, Any] = {
            k: like.new_tensor(v) if np.ndim(v) else np.asarray(v).item() for k, v in arrays.items()
        }
        values["learning"] = [Learning(a, b, c, steps[0]) for a, b, c, steps in values["learning"]]
        return cls(**values)
