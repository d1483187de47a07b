"""The step: of many damped Newton steps, the one that the models expect to gain most (step 4)."""

import numpy as np
import torch
from scipy.optimize import nnls
from scipy.special import ndtri
from torch import Tensor

from botorch_mambo.acquisition._changes import Changes
from botorch_mambo.acquisition._domain import Domain, Tangents
from botorch_mambo.acquisition._hedge import Hedge
from botorch_mambo.acquisition._region.fit import LocalFit, to_array

# The Levenberg-Marquardt dampings tried, in slopes: from Newton's step to 1% of a radius.
_DAMPINGS = [1e-4, 1e-2, *np.geomspace(0.1, 100, 16)]
_MOST_CHANGES = 256
_FEW_INPUTS = 12
_SLACK = 0.03  # A linearised constraint that cannot be met gives way, as in elastic SQP.


class Merit:
    """A cautious estimate of the objective, plus an exact penalty on the outcome constraints.

    With a `hedge`, the objective's mean is the weighted average of the two models' means.
    """

    def __init__(self, fit: LocalFit, centre: Tensor, reach: float, hedge: Hedge | None) -> None:
        self.reach, self.hedge = reach, hedge
        self.fit, self._centre, limits = fit, centre, fit.dataset.limits
        warps = [warp for model in fit.models[1:] for warp in model.warps]
        sides, self._columns = np.nonzero(np.isfinite(limits))
        pairs = zip(sides, self._columns, strict=True)
        self._ends = centre.new_tensor([warps[i](limits[side, i]) for side, i in pairs])
        self._signs = centre.new_tensor(2.0 * sides - 1)
        self._margin = -ndtri(fit.settings.risk / max(len(sides), 1))  # Bonferroni.

    def _excess(self, X: Tensor) -> Tensor:
        """By how much `X` breaks each side of each limit, with a margin for the model's error."""
        means, margins = [], []
        for gp, _, _ in self.fit.models[1:]:
            error = gp.marginals(self._centre[None])[1].sqrt()
            means.append(gp.mean(X))
            margins.append(self._margin * error * gp.error_scales)
        mean, margin = (torch.cat(each, -1)[..., self._columns] for each in (means, margins))
        return self._signs * (mean - self._ends) + margin

    def _normals(self, x: Tensor) -> Tensor:
        gradients = torch.cat([model.gp.gradients(x) for model in self.fit.models[1:]])
        return self._signs[:, None] * gradients[self._columns]

    def tangents(self, x: Tensor) -> list[Tangents]:
        if not len(self._signs):
            return []
        return [Tangents(self._normals(x), self._excess(x[None])[0])]

    def __call__(self, X: Tensor) -> Tensor:
        gp, metric = self.fit.gp, self.fit.metric
        merit, radii = gp.mean(X)[:, 0], metric.squared_norms(X - self._centre)
        if self.hedge is not None:
            merit = merit.lerp(self.fit.warp(self.hedge.values(X)), self.hedge.weight)
        settings, is_exact = self.fit.settings, self.fit.dataset.noise_free[0]
        if caution := settings.exact_caution if is_exact else settings.caution:
            covariance = gp.joint(torch.cat([self._centre[None], X]))[1]
            change_variances = (covariance.diagonal() + covariance[0, 0] - 2 * covariance[0])[1:]
            merit = merit + caution * (change_variances.clamp_min(0) + gp.misfit(radii)).sqrt()
        if len(self._signs):
            slopes = torch.cat([gp.gradients(self._centre), self._normals(self._centre)])
            slopes = metric.whiten_gradients(slopes).norm(dim=1).clamp_min(1e-6)
            beyond = (self._excess(X).clamp_min(0) / slopes[1:]).sum(1)
            merit = merit + self.fit.settings.penalty * slopes[0].clamp_min(1) * beyond
        too_far = radii > 1.01 * self.reach**2
        return merit.masked_fill(too_far | merit.isnan(), torch.inf)


def step(
    fit: LocalFit, domain: Domain, centre: Tensor, sweeps: float, hedge: Hedge | None = None
) -> Tensor:
    """The next centre, after new probes that make up a share of a sweep. It can be evaluated."""
    # Under outcome constraints the aggregate models a penalised objective, and so cannot help.
    if fit.dataset.limited or not fit.settings.hedges_step:
        hedge = None
    merit = Merit(fit, centre, _reach(fit, domain, sweeps), hedge)
    x, discrete = centre, domain.steps > 0
    # Rounding, curved constraints and the higher terms of few inputs each call for corrections.
    is_plain = fit.metric.dimension > _FEW_INPUTS and len(fit.models) == 1
    for turn in range(3 if discrete.any() else 1 if is_plain else 2):
        trials = _newton_steps(merit, domain, x, ~domain.pinned & ~(discrete & (turn > 0)))
        if discrete.any():
            trials = torch.cat([trials, _discrete_steps(merit, domain, x)])
        if fit.dataset.limited and not fit.dataset.noise_free[0]:
            trials = domain.short_of_bounds(trials, centre, fit.settings.step_to_bound)
        trials = torch.cat([x[None], domain.snap(trials)])
        best = int(merit(trials).argmin())
        if not best and (turn or not discrete.any()):
            break
        x = trials[best]
    return x


def _reach(fit: LocalFit, domain: Domain, sweeps: float) -> float:
    """The longest step, in radii."""
    settings, is_discrete = fit.settings, domain.steps > 0
    blind = settings.longest_blind_step * sweeps**0.5
    reach = max(blind, settings.longest_step * fit.identified_curvature)
    if not is_discrete.any():
        return reach
    # One discrete change can be longer than that, and the centre would then never move.
    change = float((fit.metric.precisions * domain.steps.square())[is_discrete].median())
    columns = 2 if domain.choices else 1
    return max(reach, (settings.step_changes * columns * change) ** 0.5)


def _newton_steps(merit: Merit, domain: Domain, x: Tensor, free: Tensor) -> Tensor:
    """A point for each damping, which changes only the `free` inputs."""
    gp, metric = merit.fit.gp, merit.fit.metric
    gradient, tangents = gp.gradients(x)[0], merit.tangents(x)
    if merit.hedge is not None:
        gradient = gradient.lerp(merit.hedge.gradient(x, merit.fit.warp), merit.hedge.weight)
    if domain.tangents is not None:
        tangents.append(domain.tangents(x))
    if not tangents:
        free = free & ~(((x <= 0) & (gradient > 0)) | ((x >= 1) & (gradient < 0)))
    if not free.any():
        return x[None]
    if metric.axes is None:  # With very many inputs, only the span of the gradients is searched.
        gradients = torch.cat([gradient[None], *(each.normals for each in tangents)]) * free
        basis = metric.unwhiten(torch.linalg.qr(metric.whiten_gradients(gradients).T).Q.T) * free
    else:
        inputs = torch.diag(torch.ones_like(x))[free]
        root = torch.linalg.qr(metric.whiten(inputs).T, mode="r").R
        basis = torch.linalg.solve_triangular(root.T, inputs, upper=False)
    curvatures, directions = torch.linalg.eigh(gp.hessian(x, basis))
    basis = directions.T @ basis
    slopes = basis @ gradient
    dampings = slopes.norm().clamp_min(1e-12) * x.new_tensor(_DAMPINGS)[:, None]
    curvatures = curvatures - curvatures[0].clamp_max(0) + dampings
    steps = -slopes / curvatures
    if tangents:
        normals, excess = (torch.cat(each) for each in zip(*tangents, strict=True))
        normals = normals @ basis.T
        if metric.axes is not None:
            normals, excess = (
                torch.cat([normals, basis.T, -basis.T]),
                torch.cat([excess, x - 1, -x]),
            )
        arrays = to_array(steps), to_array(curvatures), to_array(normals), to_array(excess)
        steps = x.new_tensor(_constrained(*arrays, merit.fit.settings.longest_step))
        # Damping does not shorten a step that restores feasibility, so these are cut to length.
        steps = steps * (merit.reach / steps.norm(dim=1, keepdim=True)).clamp_max(1)
        steps = torch.cat([steps, steps[::2] / 2, steps[::2] / 4])
    return x + steps @ basis


def _constrained(
    steps: np.ndarray,
    curvatures: np.ndarray,
    normals: np.ndarray,
    excess: np.ndarray,
    longest: float,
) -> np.ndarray:
    """Each step's projection on `excess + normals @ step <= 0`, in the metric of its curvatures.

    That solves the quadratic program, as a least-distance problem (Lawson and Hanson, 1974).
    """
    sizes = np.linalg.norm(normals, axis=1)
    movable = sizes > 1e-12 * np.abs(excess)
    normals, excess = normals[movable] / sizes[movable, None], excess[movable] / sizes[movable]
    working, projected = np.zeros(len(excess), dtype=bool), steps.copy()
    for i in reversed(range(len(steps))):  # Each step starts from the shorter one's working set.
        scales = (curvatures[i].min() / curvatures[i]) ** 0.5
        is_stale = bool(working.any())
        while (broken := (excess + normals @ projected[i] > 1e-9) & ~working).any() or is_stale:
            working, is_stale = working | broken, False
            rows, gaps = normals[working] * scales, (excess + normals @ steps[i])[working]
            unit = np.abs(gaps).max() or 1.0
            slack = _SLACK * np.diag(np.linalg.norm(rows, axis=1))
            system = np.vstack([-rows.T, slack, gaps / unit])
            target = np.append(np.zeros(len(system) - 1), 1)
            residual = system @ nnls(system, target, maxiter=30 * len(rows))[0] - target
            projected[i] = steps[i] - unit * scales * residual[: len(scales)] / min(
                residual[-1], -1e-30
            )
        if np.linalg.norm(projected[i] - projected[-1]) > longest:
            return projected[i:]
    return projected


def _discrete_steps(merit: Merit, domain: Domain, x: Tensor) -> Tensor:
    """The best single changes of discrete inputs, which rounding hides, alone and together."""
    gp, changes = merit.fit.gp, Changes.of(x, domain)
    if len(changes) > _MOST_CHANGES:  # A matrix of them all would grow with the square of d.
        changes = changes.at(changes.slopes(gp.gradients(x)[0]).argsort()[:_MOST_CHANGES])
    if not len(changes):
        return x[None]
    order = gp.mean(x + changes.offsets())[:, 0].argsort(stable=True)
    changes = changes.at(order[: 2 * len(_DAMPINGS)])
    offsets = changes.offsets()
    is_first = ~(changes.inputs[:, None] == changes.inputs).tril(-1).any(1)
    return x + torch.cat([offsets, offsets[is_first].cumsum(0)[1:]])
