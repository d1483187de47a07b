"""The width and the shape that a fit calls for."""

import math

import numpy as np
import torch
from torch import Tensor

from botorch_mambo.acquisition._region import LEAST_NEAR, NEAR
from botorch_mambo.acquisition._region.fit import LocalFit, OutputModel, to_array
from botorch_mambo.models._local import LocalGP, Metric
from botorch_mambo.models._local.gp import NUGGET, REMAINDER


def growth(fit: LocalFit, centre: Tensor, path: Tensor, offsets: Tensor, is_paying: bool) -> float:
    """The logarithm of the width wanted, over the present one.

    Probes should reach as far as the centre has lately moved, since it will next go about as far,
    but moves that gain nothing do not widen them.
    Under noise they should be wider still, as long as that tells more about each output's slope.
    `offsets` are those of typical probes, in the continuous inputs.
    """
    noisy = [model for model in fit.models if not fit.dataset.noise_free[model.outputs].all()]
    reach = (
        fit.settings.noisy_reach
        if noisy
        else fit.settings.limited_reach
        if fit.dataset.limited
        else 1
    )
    reach *= float(fit.metric.squared_norms(path)) ** 0.5
    wanted = math.log((reach if is_paying else min(reach, 1)) + 1e-300)
    if noisy:
        X = torch.vstack([centre, centre + offsets, centre - offsets])
        wanted = max(wanted, min(_most_telling(fit, each, X) for each in noisy))
    return wanted


def _most_telling(fit: LocalFit, model: OutputModel, X: Tensor) -> float:
    """The log of the radius `r` that maximises a probe's precision, `r² / (noise + misfit r⁴)`."""
    gp, outputs, warps = model
    pairs = [(fit.dataset.noises[i], warp.unit**2) for i, warp in zip(outputs, warps, strict=True)]
    nugget, known = float(gp.variances[NUGGET]), fit.typical(gp.rows.known)
    # Only what repeats confirm is noise, and the rest of the nugget shrinks with the probes.
    noise = min(nugget, max(2 * n.variance / unit if n.freedom else nugget for n, unit in pairs))
    # What noise cannot explain is in part a bias, which more probes do not average out.
    typical, plausible = fit.typical(gp.noise), max(n.most / u for n, u in pairs)
    sweeps = (fit.distances < NEAR).sum() / fit.metric.dimension
    bias = (
        fit.settings.bias_share
        * sweeps
        * max(typical - known - plausible, float(gp.variances[REMAINDER]))
    )
    misfit = float(gp.misfit(1)) + nugget - noise + bias
    best = math.log((known + noise) / misfit + 1e-300) / 4
    if not (X[0] != X).any():
        return best
    inside, kink = X.clamp(0, 1), _kink(fit, gp)
    best = min(best, _most_informative(gp, inside, known + noise, misfit))
    changes, bends = (means[1:] - means[0] + kink for means in map(gp.mean, (inside, X)))
    # Narrowing cannot mend a misfit of discrete inputs or of a cliff, so it stops at the noise.
    least = _reaching(fit.settings.signal_to_noise, changes.square().mean(), known + noise)
    # A bend that is far above the noise biases the slope, by more than few rows can reveal.
    most = _reaching(fit.settings.bend_to_noise, bends.mean(0).square().mean(), known + noise)
    return max(min(best, most), min(least, 1))


def _reaching(deviations: float, square: Tensor, noise: float) -> float:
    """The log of the radius at which a quadratic change reaches these deviations of the noise."""
    return math.log(deviations**2 * noise / (float(square) + 1e-300) + 1e-300) / 4


def _kink(fit: LocalFit, gp: LocalGP) -> float:
    """How much further the newest probes lie above the centre than a smooth model can show."""
    distances, residuals = fit.distances[fit.rows], to_array(gp.noise * gp.alpha[:, 0])
    central = residuals[distances < 0.5][-LEAST_NEAR:]
    probed = residuals[(distances > 0.7) & (distances < 1.5)][-fit.settings.recent_rows :]
    if len(central) < 2 or len(probed) < 4:
        return 0.0
    return max(float(np.median(probed) - central.mean()), 0.0)


def _most_informative(gp: LocalGP, X: Tensor, noise: float, misfit: float) -> float:
    """The log of the radius at which a probe most reduces the variance of the slope at `X[0]`.

    That is GIBO's criterion (arXiv 2106.11899). It counts the higher terms that are still unknown.
    """
    offsets, logs = X[1:] - X[0], torch.linspace(-1, 1, 9, dtype=X.dtype, device=X.device)
    radii = torch.cat([X.new_tensor([-0.05, 0.05]), logs.exp()])
    covariance, n = gp.joint((X[0] + radii[:, None, None] * offsets).flatten(0, 1))[1], len(offsets)
    with_slopes = (covariance[n : 2 * n] - covariance[:n])[:, 2 * n :].square().sum(0)
    variances = covariance.diagonal()[2 * n :].view(-1, n) + noise + misfit * radii[2:, None] ** 4
    return float(logs[(with_slopes.view(-1, n) / variances).sum(1).argmax()])


def reshaped(fit: LocalFit, centre: Tensor, sweeps: float) -> Metric:
    """The metric, moved toward one in which the model curves alike in all directions."""
    gp, metric = fit.gp, fit.metric
    if metric.axes is None:
        return metric
    basis = (metric.axes * metric.radii).T
    curvatures, directions = torch.linalg.eigh(gp.hessian(centre, basis))
    probed = (metric.widths / metric.lengths).square() @ directions.square() / metric.dimension
    # A curvature counts as far as the rows can tell it, and as it matters beside the slope.
    sizes, untold = curvatures.abs(), min(1, metric.dimension**2 / 2 / len(fit.rows))
    slope = (basis @ gp.gradients(centre)[0]).norm()
    logs = (sizes + (probed @ sizes) * (1e-3 + 0.3 * untold) + 0.1 * slope + 1e-300).log()
    stretch = (
        -fit.settings.shape_rate * (1 + fit.curvature_told) * sweeps / 2 * (logs - probed @ logs)
    ).exp()
    # An axis far longer than the box is seen by no probe, and its curvature is unknown.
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
