"""The width and the shape that a fit calls for (step 5)."""

import math

import torch
from torch import Tensor

from botorch_mambo.acquisition._region.fit import LocalFit, OutputModel
from botorch_mambo.models._local import Metric
from botorch_mambo.models._local.gp import NUGGET


def wanted_growth(
    fit: LocalFit, centre: Tensor, path: Tensor, offsets: Tensor, is_improving: bool
) -> float:
    """The logarithm of the width that is wanted, over the present one.

    Probes should reach as far as the centre has lately moved, since it will next go about as far.
    Moves that do not improve the objective do not widen them. Under noise they should be wider
    still, as long as that tells more about each output's slope. `offsets` are those of typical
    probes, in the continuous inputs.
    """
    noisy = [model for model in fit.models if not fit.dataset.noise_free[model.outputs].all()]
    reach = float(fit.metric.squared_norms(path)) ** 0.5
    if noisy:
        reach *= fit.settings.noisy_reach
    elif fit.dataset.limited:
        reach *= fit.settings.limited_reach
    wanted = math.log((reach if is_improving else min(reach, 1)) + 1e-300)
    if noisy:
        X = torch.vstack([centre, centre + offsets, centre - offsets])
        wanted = max(wanted, min(_most_precise(fit, each, X) for each in noisy))
    return wanted


def _most_precise(fit: LocalFit, model: OutputModel, X: Tensor) -> float:
    """The log of the radius `r` that maximises a probe's precision, `r² / (noise + misfit r⁴)`.

    `X` holds the centre, and then probes about it.
    """
    gp, settings = model.gp, fit.settings
    nugget = float(gp.variances[NUGGET])
    noise = _noise_within(nugget, fit, model)
    # The part of the nugget that is not noise shrinks with the probes, as misfit does.
    misfit = float(gp.misfit(1)) + nugget - noise
    noise += fit.recent_median(gp.rows.known)
    best = math.log(noise / misfit + 1e-300) / 4
    if not (X[0] != X).any():
        return best
    changes, bends = (means[1:] - means[0] for means in map(gp.mean, (X.clamp(0, 1), X)))
    # Narrowing cannot mend the misfit at a cliff, so it stops where noise would hide the signal.
    least = _reaching(settings.signal_to_noise, changes.square().mean(), noise)
    # A bend that is far above the noise biases the slope by more than few rows can reveal.
    most = _reaching(settings.bend_to_noise, bends.mean(0).square().mean(), noise)
    return max(min(best, most), min(least, 1))


def _noise_within(nugget: float, fit: LocalFit, model: OutputModel) -> float:
    """The part of the nugget that repeats confirm as noise, if there are any repeats."""
    plausible = []
    for i, warp in zip(model.outputs, model.warps, strict=True):
        variance, freedom = fit.dataset.noises[i]
        plausible.append(2 * variance / warp.unit**2 if freedom else nugget)
    return min(nugget, max(plausible))


def _reaching(deviations: float, square: Tensor, noise: float) -> float:
    """The log of the radius at which a quadratic change reaches these deviations of the noise."""
    return math.log(deviations**2 * noise / (float(square) + 1e-300) + 1e-300) / 4


def reshaped(fit: LocalFit, centre: Tensor, sweeps: float) -> Metric:
    """The metric, moved toward one in which the model curves alike in all directions."""
    gp, metric = fit.gp, fit.metric
    if metric.axes is None:
        return metric
    basis = (metric.axes * metric.radii).T
    curvatures, directions = torch.linalg.eigh(gp.hessian(centre, basis))
    probed = (metric.widths / metric.lengths).square() @ directions.square() / metric.dimension
    # A small curvature is raised to a floor, which is higher while the rows are too few to
    # identify it, or while the slope dominates.
    sizes, unidentified = curvatures.abs(), min(1, metric.dimension**2 / 2 / len(fit.rows))
    slope = (basis @ gp.gradients(centre)[0]).norm()
    logs = (sizes + (probed @ sizes) * (1e-3 + 0.3 * unidentified) + 0.1 * slope + 1e-300).log()
    rate = fit.settings.shape_rate * (1 + fit.identified_curvature) * sweeps
    stretch = (-rate / 2 * (logs - probed @ logs)).exp()
    # No probe reaches along an axis that is far longer than the box, so its curvature is unknown.
    stretch = stretch.where(probed * metric.dimension > 1e-3, stretch.clamp_max(1))
    return Metric.spanned((metric.axes * metric.lengths) @ (directions * stretch))


def log_ratio(new: Metric, old: Metric) -> float:
    """The radius of the new probes in the old metric, as a logarithm."""
    if new.axes is None:
        return math.log(float(old.squared_norms(new.widths))) / 2
    return math.log(float(old.squared_norms((new.axes * new.widths).T).sum())) / 2


def matched(shape: Metric, present: Metric) -> Metric:
    """`shape`, as wide as `present` along its shortest axis."""
    shortest = torch.nn.functional.one_hot(shape.lengths.argmin(), len(shape.lengths)).double()
    direction = shortest if shape.axes is None else shape.axes @ shortest
    return shape.scaled(float(present.spread(direction).norm() / shape.lengths.min()))
