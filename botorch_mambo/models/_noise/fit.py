"""Learning how the noise varies, from repeated rows or from known variances."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_mambo import _random
from botorch_mambo._autograd import outside_inference_mode
from botorch_mambo._threads import own_threads
from botorch_mambo.models._duplicates import exact_groups
from botorch_mambo.models._fitting.cold import ColdFit
from botorch_mambo.models._fitting.noise_rule import NoiseRule
from botorch_mambo.models._fitting.task import Task
from botorch_mambo.models._noise.surface import NoiseSurface
from botorch_mambo.models._options import ModelOptions
from botorch_mambo.models._roles import NO_ROLES, Roles
from botorch_mambo.models._scaling import Data

_OPTIONS = ModelOptions.of(
    "adaptive", ("sparse", "dense"), None, None, "matern", "constant", None, 2, 2000
)
# These are heuristic.
_LEAST_POINTS, _MOST_POINTS = 4, 1000
_CLEAR_EVIDENCE, _EVIDENCE_PER_LOG_INPUT = 2.0, 1.5  # in nats, over constant noise
_HEAVY_TAILS = 3.0  # Constant noise that is not normal may scatter the logs this many times more.
_ZERO_DEPTH = 10.0  # A variance of zero counts as up to this many logs below the least other one.
_MARGIN = math.log(2)  # The log variance may go this far beyond its range over the rows.
_MOST_RATIO = 8.0


def noise_of_repeats(task: Task, X: Tensor) -> NoiseSurface | None:
    """From the scatter of the rows of `X` that are repeats of each other."""
    data = task.unmerged
    if task.data is data:
        return None
    group = exact_groups(data)
    counts = group.bincount().to(data.y)

    def totals(values: Tensor) -> Tensor:
        return torch.zeros_like(counts).index_add(0, group, values)

    rows = torch.arange(len(data), device=group.device)
    first = rows[: len(counts)].scatter_reduce(0, group, rows, "amin", include_self=False)
    # Taking the first value off gives equal values a variance of exactly zero.
    offsets = data.y - data.y[first][group]
    squares = totals((offsets - (totals(offsets) / counts)[group]).square())
    variances = task.scaling.y_std**2 * squares / (counts - 1).clamp_min(1)
    return fit_noise(X[first], variances, counts - 1, task.scaling.roles)


@outside_inference_mode()
@torch.no_grad()
def fit_noise(
    X: Tensor, variances: Tensor, freedom: Tensor | None = None, roles: Roles = NO_ROLES
) -> NoiseSurface | None:
    """The noise as a function of the input, or `None` unless it clearly varies with it.

    Args:
        X: `n x d` points.
        variances: The variance of one value at each.
        freedom: For sample variances, each one's number of values less one. Points with none are
            left out.
        roles: The structured columns of `X`.
    """
    rows = most_informative(variances, freedom)
    X, variances = X[rows], variances[rows]
    freedom = None if freedom is None else freedom[rows].to(X)
    if len(X) < _LEAST_POINTS or variances.max() <= 1.01 * variances.min():
        return None
    logs, log_noise = _unbiased_logs(variances, freedom)
    task = Task(replace(_OPTIONS, roles=roles), X, logs, log_noise, 0, NoiseRule())
    with own_threads(X.device):
        fitted = [ColdFit(task).fit_afresh(i, task.all_rows) for i in range(task.m)]
    best = max(fitted, key=lambda each: each.evidence)
    constant = _log_likelihood_if_constant(task.blocks(task.all_rows), freedom is not None)
    # The more inputs there are, the likelier it is that some fit the variances by chance.
    needed = _CLEAR_EVIDENCE + _EVIDENCE_PER_LOG_INPUT * math.log(X.shape[1])
    if not best.evidence > constant + needed:
        return None
    log_noise = torch.zeros_like(logs) if log_noise is None else log_noise
    raw = NoiseSurface(task.scaling, best, X, logs, log_noise, X.new_zeros(2), X.new_zeros(()))
    low, high = raw.unlimited_logs(X).aminmax()
    limits = torch.stack([low - _MARGIN, high + _MARGIN])
    ratios = variances / raw.left_out_logs().clamp(*limits).exp()
    weights = torch.ones_like(ratios) if freedom is None else freedom
    return replace(raw, limits=limits, shift=_robust_mean(ratios, weights).log())


def most_informative(variances: Tensor, freedom: Tensor | None = None) -> Tensor:
    """The rows that a fit uses: those with the most values, and a fixed sample among equals."""
    rows = _random.permutation(_random.make_generator(0), variances, len(variances))
    if freedom is not None:
        rows = rows[freedom[rows] > 0]
        rows = rows[freedom[rows].argsort(descending=True, stable=True)]
    return rows[:_MOST_POINTS].sort().values


def _unbiased_logs(variances: Tensor, freedom: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Estimates of the log variances and, where it is known, the variance of each estimate.

    For a normal sample with `2k` degrees of freedom, `log(s² / σ²)` has mean `ψ(k) - log k` and
    variance `ψ'(k)`, where `ψ` is the digamma function.
    """
    is_positive, logs = variances > 0, variances.log()
    # Two values may agree by chance, but many agree only if there is no noise.
    depth = _ZERO_DEPTH if freedom is None else freedom.clamp_max(_ZERO_DEPTH)
    logs = logs.where(is_positive, logs[is_positive].min() - depth)
    if freedom is None:
        return logs, None
    half = freedom / 2
    return logs - half.digamma() + half.log(), half.polygamma(1)


def _log_likelihood_if_constant(logs: Data, are_sampled: bool) -> float:
    """Given variances may scatter by any amount, but sampled ones only about as theory says."""
    y, spread = logs.y, logs.noise if are_sampled else torch.ones_like(logs.y)
    squares = (y - (y / spread).sum() / (1 / spread).sum()).square()
    factor = (squares / spread).mean()
    spread = spread * (factor.clamp(1, _HEAVY_TAILS) if are_sampled else factor)
    return -float((squares / spread + (2 * math.pi * spread).log()).sum()) / 2


def _robust_mean(ratios: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean, in which no ratio counts as more than `_MOST_RATIO` times that mean."""
    capped = ratios
    for _ in range(10):
        mean = weights @ capped / weights.sum()
        capped = ratios.minimum(_MOST_RATIO * mean)
    return mean
