"""The model's `likelihood`: where BoTorch reads the noise, and where users constrain it."""

import copy
from functools import partial
from typing import Any

import torch
from botorch.exceptions.errors import BotorchTensorDimensionError, InputDataError, UnsupportedError
from gpytorch.constraints import GreaterThan
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Size, Tensor

from botorch_mambo.models._botorch.batches import Place
from botorch_mambo.models._botorch.checks import check_batch_shape
from botorch_mambo.models._fitting.noise_rule import NoiseRule

_MARGIN = 1e-3  # A constraint's transform is infinite on the bounds themselves.


def _default_constraint() -> GreaterThan:
    """On a log scale, any optimiser keeps the noise positive. A pickle names this class."""
    constraint = GreaterThan(0.0, transform=torch.exp, inv_transform=torch.log)
    constraint.is_mambo_default = True
    return constraint


def inferred_noise_likelihood(noise: Tensor) -> GaussianLikelihood:
    likelihood = GaussianLikelihood(None, _default_constraint(), noise.shape[:-1]).to(noise)
    likelihood.raw_noise.data = noise.log()
    return likelihood


def use_default_constraint(likelihood: GaussianLikelihood) -> None:
    """For a likelihood whose raw noise is the noise itself."""
    raw = likelihood.raw_noise
    likelihood.noise_covar.register_constraint("raw_noise", _default_constraint().to(raw))
    raw.data = raw.data.log()


def fixed_noise_likelihood(noise: Tensor) -> FixedNoiseGaussianLikelihood:
    """GPyTorch's likelihood without its absolute floor, which is wrong for tiny targets."""
    likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(noise))
    likelihood.noise_covar.noise = noise
    return likelihood


def is_fixed(likelihood: Any) -> bool:
    return isinstance(likelihood, FixedNoiseGaussianLikelihood)


def is_customised(likelihood: GaussianLikelihood) -> bool:
    constraint = likelihood.noise_covar.raw_noise_constraint
    free = hasattr(constraint, "is_mambo_default") and likelihood.raw_noise.requires_grad
    return not free or any(likelihood.named_priors())


def check_likelihood(likelihood: Any, column_shape: Size, n: int) -> None:
    plain_fixed = is_fixed(likelihood) and likelihood.second_noise_covar is None
    if not (plain_fixed or isinstance(likelihood, GaussianLikelihood)):
        raise UnsupportedError(
            "`likelihood` must be a `GaussianLikelihood`, or a `FixedNoiseGaussianLikelihood` "
            "without `learn_additional_noise`. With known noise a nugget is learned anyway."
        )
    noise = likelihood.noise
    if plain_fixed and noise.shape[-1:] not in ((), (1,), (n,)):
        raise BotorchTensorDimensionError(
            f"`likelihood` has noise of shape {tuple(noise.shape)}; give it one for each of the "
            f"{n} rows."
        )
    check_batch_shape("likelihood", noise.shape[:-1], column_shape)
    if not (noise.isfinite() & (noise >= 0)).all():
        raise InputDataError("The noise of `likelihood` must be finite, and zero or more.")


def _bounds(likelihood: GaussianLikelihood) -> tuple[Tensor, Tensor]:
    constraint, like = likelihood.noise_covar.raw_noise_constraint, likelihood.raw_noise
    low, high = constraint.lower_bound.to(like).clamp_min(0), constraint.upper_bound.to(like)
    return low + _MARGIN * low.minimum(high - low), high * (1 - _MARGIN * (1 - low / high))


def within_bounds(likelihood: GaussianLikelihood, noise: Tensor) -> Tensor:
    return noise.clamp(*_bounds(likelihood))


def write_noise(likelihood: GaussianLikelihood, noise: Tensor) -> None:
    """Set the noise, which is within bounds. One that outputs share gets their mean."""
    raw = likelihood.raw_noise
    noise = noise.sum_to_size(raw.shape) / (noise.numel() // raw.numel())
    raw.data = likelihood.noise_covar.raw_noise_constraint.inverse_transform(noise)


def noise_rules(likelihood: Any, column_shape: Size, places: list[Place]) -> list[NoiseRule]:
    if is_fixed(likelihood) or not is_customised(likelihood):
        return [NoiseRule()] * len(places)
    learned = likelihood.raw_noise.requires_grad
    bounds = _bounds(likelihood) if learned else [likelihood.noise] * 2
    low, high = (each.expand(*column_shape, 1) for each in bounds)
    penalty = None
    if learned and any(likelihood.named_priors()):
        penalty = partial(_negative_log_prior, copy.deepcopy(likelihood))
    return [NoiseRule(low[place].item(), high[place].item(), penalty) for place in places]


def _negative_log_prior(spare: GaussianLikelihood, noise: Tensor) -> Tensor:
    """A prior may be on any function of the noise, so a spare likelihood is set to it."""
    owner, shape = spare.noise_covar, spare.raw_noise.shape
    del owner.raw_noise
    owner.raw_noise = owner.raw_noise_constraint.inverse_transform(noise).expand(shape)
    terms = [prior.log_prob(value(part)).sum() for _, part, prior, value, _ in spare.named_priors()]
    return -torch.stack(terms).sum() / shape.numel()
