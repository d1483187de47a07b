"""Moving the centre down a neighbourhood's GP, within the limits and not too far."""

import math

import numpy as np
import torch
from torch import Tensor

from botorch_mambo.acquisition._evidence import Domain
from botorch_mambo.acquisition._local.neighbourhood import Neighbourhood
from botorch_mambo.acquisition._local.probes import reachable

_ONTO_BOUND = 0.1
_ITERATIONS = 4
_LENGTHS = [2.0**-k for k in range(10)]
_MOMENTA = (0.0, 0.5, 1.0)
_PENALTY = 4.0  # for a unit of distance beyond a limit, where the objective has a slope of 1
_DUAL_ITERATIONS = 30


class _Surface:
    """The objective's mean, then each side of each limit as an excess that should be negative."""

    def __init__(self, around: Neighbourhood, centre: Tensor) -> None:
        self._gps = [model.gp for model in around.models]
        scales = [scale for model in around.models[1:] for scale in model.levels]
        sides = [(0, 1.0, 0.0)]
        if scales:
            # The centre keeps inside by enough for all limits to hold despite the GPs' errors.
            caution = 3 + 0.45 * math.log(len(scales))
            margins = [
                caution * float(model.gp.variance(centre[None])) ** 0.5
                for model in around.models[1:]
                for _ in model.levels
            ]
            for sign, ends in zip((-1.0, 1.0), around.evidence.limits, strict=True):
                for i in np.flatnonzero(np.isfinite(ends)):
                    sides.append((i + 1, sign, margins[i] - sign * float(scales[i](ends[i]))))
        columns, signs, shifts = zip(*sides, strict=True)
        self._columns = list(columns)
        self._signs, self._shifts = centre.new_tensor(signs), centre.new_tensor(shifts)

    def __call__(self, X: Tensor) -> Tensor:
        means = torch.cat([gp.mean(X) for gp in self._gps], 1)
        return means[:, self._columns] * self._signs + self._shifts

    def values_and_slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            copies = x.repeat(len(self._columns), 1).requires_grad_()
            values = self(copies).diagonal()
            return values.detach(), torch.autograd.grad(values.sum(), copies)[0]


def descend(around: Neighbourhood, domain: Domain, centre: Tensor, reach: float) -> Tensor:
    """A batched line search, on points that can be evaluated. `reach` is in probe deviations."""
    geometry, surface = around.geometry, _Surface(around, centre)
    lengths = reach * centre.new_tensor(_LENGTHS)[:, None]
    momenta = centre.new_tensor(_MOMENTA)[:, None, None]
    low, high = reachable(centre, domain, geometry.deviations * _ONTO_BOUND)
    x, previous, norms = centre, torch.zeros_like(centre), None
    is_discrete = bool(domain.steps.any())
    for _ in range(_ITERATIONS):
        values, slopes = surface.values_and_slopes(x)
        if domain.has_constraints:
            slopes = _along_constraints(x, slopes, domain, geometry.scale / 10)
        if len(slopes) == 1:
            slopes = slopes * ~(((x <= low) & (slopes > 0)) | ((x >= high) & (slopes < 0)))
        turned = geometry.spread(slopes * geometry.strides)
        sizes = turned.norm(dim=1).clamp_min(1e-12)
        norms = sizes if norms is None else norms
        directions = geometry.spread(turned / sizes[:, None]) * geometry.strides
        moves = _moves(x, values / sizes, slopes / sizes[:, None], directions, lengths)
        lines = (x + moves + momenta * previous).flatten(0, 1).clamp(low, high)
        wanted = torch.cat([lines, *_neighbours(x, domain, moves[-1])]) if is_discrete else lines
        trials = torch.cat([x[None], domain.snap(wanted)])
        levels = surface(trials) / norms
        merit = levels[:, 0] + _PENALTY * levels[:, 1:].clamp_min(0).sum(1)
        merit = merit + reach / 4 * (geometry.lengths(trials - centre) / reach**2).square()
        best = int(merit.nan_to_num(nan=torch.inf).argmin())
        if not best:
            break
        x, previous = trials[best], trials[best] - x
    return x


def _along_constraints(x: Tensor, slopes: Tensor, domain: Domain, length: float) -> Tensor:
    """The slopes, less the part that the constraints would undo."""
    continuous = domain.steps == 0
    rates = length / slopes.norm(dim=1, keepdim=True).clamp_min(1e-12)
    kept = (x - domain.snap(x - rates * slopes * continuous)) / rates
    return torch.where(continuous, kept, slopes)


def _moves(
    x: Tensor, values: Tensor, slopes: Tensor, directions: Tensor, lengths: Tensor
) -> Tensor:
    """For each length, the step down the objective, projected on the limits' tangents."""
    if len(values) == 1:
        return -lengths * directions
    normals, prices = slopes[1:], lengths.new_zeros(len(lengths), len(values) - 1)
    rate = 1 / (lengths * (normals @ directions[1:].T).abs().sum(1).clamp_min(1e-12))
    ahead = prices
    for turn in range(_DUAL_ITERATIONS):  # Accelerated ascent on the limits' prices.
        moves = (-lengths * (directions[0] + ahead @ directions[1:])).clamp(-x, 1 - x)
        raised = (ahead + rate * (values[1:] + moves @ normals.T)).clamp(0, _PENALTY)
        prices, ahead = raised, raised + turn / (turn + 3) * (raised - prices)
    return moves


def _neighbours(x: Tensor, domain: Domain, downhill: Tensor) -> list[Tensor]:
    """Single changes of discrete inputs, which rounding would hide from a line search."""
    found, ordered = [], domain.steps.clone()
    for columns in domain.choices:
        ordered[columns] = 0
        switched = x.repeat(len(columns), 1)
        switched[:, columns] = torch.eye(len(columns), dtype=x.dtype, device=x.device)
        found.append(switched)
    if count := min(int(ordered.count_nonzero()), 16):
        columns = (downhill.abs() * (ordered > 0)).topk(count).indices
        changes = torch.nn.functional.one_hot(columns, len(x)) * ordered * downhill.sign()
        found += [x + changes, x + changes.cumsum(0)]
    return found
