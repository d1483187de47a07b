"""Training the user's kernel, mean and input transform, which GPyTorch does in an `ExactGP`."""

import copy
import math
import warnings
from typing import Any

import torch
from botorch.exceptions.errors import ModelFittingError
from botorch.exceptions.warnings import InputDataWarning, OptimizationWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.utils.constraints import LogTransformedInterval
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior, NormalPrior
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor
from torch.nn import Module

from botorch_mambo import _random
from botorch_mambo.models._botorch.batches import Place, frozen_at
from botorch_mambo.models._botorch.noise import is_customised

_MOST_ROWS = 1000
_TYPICAL_NOISE = 0.01
_CLEAR_GAIN = 1.0  # In nats: less than this is the same optimum.


def _learns(module: Module | None) -> bool:
    return module is not None and any(each.requires_grad for each in module.parameters())


class Trainer:
    """Fits the modules of `model` in place, to untransformed `X` and transformed `Y`.

    The kernel is also fitted without the rows that it will be scored on, or its weight would
    reward overfitting.
    """

    def __init__(self, model: Module, X: Tensor, Y: Tensor, Yvar: Tensor | None, seed: int) -> None:
        modules: dict[str, Any] = dict(model.named_children())
        self._likelihood, self._transform = modules["likelihood"], modules.get("input_transform")
        self._kernel, self._mean = modules.get("covar_module"), modules.get("mean_module")
        self._X, self._Y, self._Yvar, self._seed = X, Y, Yvar, seed
        self._initial_kernel = copy.deepcopy(self._kernel)
        self._trials: dict[tuple[int, ...], SingleTaskGP] = {}

    def fit(self) -> None:
        if self._kernel is None and not (_learns(self._mean) or _learns(self._transform)):
            return
        self._standardise()
        self._rows = _random.permutation(self._generator(), self._X, self._X.shape[-2])
        self._batch = SingleTaskGP.get_batch_dimensions(self._X, self._Y)[1]
        self._variance = float(self._Y.var(-2, correction=0).mean()) or 1.0
        transform = self._transform if _learns(self._transform) else None
        kernel = self._default_kernel() if self._kernel is None else self._kernel
        self._final = self._train(self._gp(self._rows, kernel, self._mean, transform))

    def _standardise(self) -> None:
        """BoTorch's defaults expect it. Go as far as no given module depends on the units of Y."""
        if self._mean is not None:
            return
        self._Y = self._Y - self._Y.mean(-2, keepdim=True)
        if self._kernel is None and (self._Yvar is not None or not is_customised(self._likelihood)):
            spread = self._Y.std(-2, correction=0, keepdim=True)
            spread = torch.where(spread > 0, spread, 1)
            self._Y = self._Y / spread
            self._Yvar = None if self._Yvar is None else self._Yvar / spread**2

    def kernel_at(self, place: Place, held: Tensor | None) -> tuple[Kernel, Tensor]:
        """One place's kernel and inferred noise, as learned without the `held` rows."""
        gp = self._final
        if held is not None and len(held):
            key = tuple(held.tolist())
            if key not in self._trials:
                self._trials[key] = self._trial(self._rows[~torch.isin(self._rows, held)])
            gp = self._trials[key]
        noise = self._Y.new_zeros(())
        if self._Yvar is None:
            noise = gp.likelihood.noise.detach().expand(*gp.train_targets.shape[:-1], 1)[place][0]
        return frozen_at(gp.covar_module, place, self._X), noise

    def _trial(self, rows: Tensor) -> SingleTaskGP:
        mean = None if self._mean is None else copy.deepcopy(self._mean).requires_grad_(False)
        trial = self._train(self._gp(rows, copy.deepcopy(self._initial_kernel), mean))
        final = self._gp(self._rows, self._kernel, mean)
        _copy_values(self._final, final)
        # The trial speaks for the final kernel only if both are in one optimum, so the better.
        for gp, other in ((trial, final), (final, trial)):
            rival = copy.deepcopy(gp)
            _copy_values(other, rival)
            if _log_posterior(rival) > _log_posterior(gp) + _CLEAR_GAIN:
                _copy_values(other, gp)
                self._train(gp)
        self._final = final
        return trial

    def _generator(self) -> torch.Generator:
        return _random.make_generator(self._seed, 4)

    def _inputs(self, X: Tensor) -> Tensor:
        with torch.no_grad():
            return X if self._transform is None else self._transform.eval().preprocess_transform(X)

    def _default_kernel(self) -> Kernel:
        d, variance = self._inputs(self._X[..., :1, :]).shape[-1], self._variance
        limits = LogTransformedInterval(1e-4 * variance, 100 * variance, variance)
        kernel = get_covar_module_with_dim_scaled_prior(d, self._batch)
        scaled = ScaleKernel(kernel, outputscale_constraint=limits)
        # A mean leaves an unknown share to explain. Otherwise a free scale only unsettles a warp.
        scaled.raw_outputscale.requires_grad_(self._mean is not None)
        return scaled

    def _inferred_noise(self) -> GaussianLikelihood:
        if is_customised(self._likelihood):
            return copy.deepcopy(self._likelihood)
        variance = self._variance
        if self._kernel is None:  # BoTorch's default, on the scale of Y.
            prior = LogNormalPrior(math.log(variance) - 4, 1.0)
            floor = GreaterThan(1e-4 * variance, transform=None, initial_value=prior.mode)
            return GaussianLikelihood(prior, floor, self._batch)
        # That floor would lose a kernel its weight on data without noise.
        least = 1e-8 if self._Y.dtype == torch.double else 1e-4
        limits = LogTransformedInterval(least * variance, 2 * variance, _TYPICAL_NOISE * variance)
        likelihood = GaussianLikelihood(None, limits, self._batch)
        likelihood.register_prior(
            "log_noise_prior",
            NormalPrior(math.log(_TYPICAL_NOISE * variance), 3.0),
            lambda own: own.noise.log(),
            lambda own, value: own.initialize(noise=value.exp()),
        )
        return likelihood

    def _gp(self, rows: Tensor, kernel: Any, mean: Any, transform: Any = None) -> SingleTaskGP:
        rows = rows[:_MOST_ROWS].sort().values
        X, Y = self._X[..., rows, :], self._Y[..., rows, :]
        Yvar = None if self._Yvar is None else self._Yvar[..., rows, :]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputDataWarning)  # The model takes any scale.
            return SingleTaskGP(
                self._inputs(X) if transform is None else X,
                Y,
                Yvar,
                likelihood=self._inferred_noise() if Yvar is None else None,
                covar_module=kernel,
                mean_module=mean,
                outcome_transform=None,
                input_transform=transform,
            )

    def _train(self, gp: SingleTaskGP) -> SingleTaskGP:
        if not _learns(gp):
            return gp
        # BoTorch's retries draw from the global stream.
        with torch.enable_grad(), _random.seeded_globally(self._generator(), self._X.device):
            try:
                # Closure arguments keep BoTorch from fitting outputs apart; they may share modules.
                fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp), closure_kwargs={})
            except (ModelFittingError, NanError) as error:
                warnings.warn(
                    f"GPyTorch could not train the given modules ({error}); they stay as given.",
                    OptimizationWarning,
                    stacklevel=2,
                )
        gp.zero_grad()
        return gp.eval()


@torch.no_grad()
def _copy_values(source: SingleTaskGP, target: SingleTaskGP) -> None:
    values = dict(source.named_parameters())
    for name, parameter in target.named_parameters():
        parameter.copy_(values[name])


@torch.no_grad()
def _log_posterior(gp: SingleTaskGP) -> float:
    mll = ExactMarginalLogLikelihood(gp.likelihood, gp).train()
    try:
        per_row = mll(gp(*gp.train_inputs), gp.train_targets)
    except (NanError, NotPSDError):
        return -torch.inf
    return float(per_row.sum()) * gp.train_targets.shape[-1]
