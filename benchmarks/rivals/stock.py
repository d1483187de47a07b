"""The usual BoTorch script: a cold fit, LogEI and `optimize_acqf` at every step."""

from collections.abc import Callable

import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_fully_bayesian_model_nuts, fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats.qmc import LatinHypercube
from torch import Tensor

from benchmarks.trial import Trial

INITIAL_POINTS = 20
Fit = Callable[[Tensor, Tensor, Tensor | None], Model]


def initial_design(bounds: Tensor, seed: int) -> Tensor:
    """A Latin hypercube and, as in our default, the centre."""
    unit = bounds.new_tensor(LatinHypercube(bounds.shape[1], seed=seed).random(INITIAL_POINTS))
    unit[0] = 0.5
    return bounds[0] + (bounds[1] - bounds[0]) * unit


def fit_model(X: Tensor, Y: Tensor, Yvar: Tensor | None, model_class: type = SingleTaskGP) -> Model:
    model = model_class(X, Y, Yvar)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def fit_saas(X: Tensor, Y: Tensor, Yvar: Tensor | None) -> Model:
    """SAASBO, with 256 warm-up steps and 128 NUTS samples."""
    model = SaasFullyBayesianSingleTaskGP(X, Y, Yvar)
    fit_fully_bayesian_model_nuts(model, warmup_steps=256, num_samples=128, disable_progbar=True)
    return model


def maximize_log_ei(model: Model, Y: Tensor, bounds: Tensor) -> Tensor:
    candidate, _ = optimize_acqf(
        LogExpectedImprovement(model, best_f=Y.max()),
        bounds,
        q=1,
        num_restarts=4,
        raw_samples=512,
        options={"sample_around_best": True, "maxiter": 200},
    )
    return candidate[0]


def negated_means(values: list[Tensor]) -> tuple[Tensor, Tensor | None]:
    """Targets to maximise, and their variances where there are replications to give them."""
    table = torch.stack(values)
    replications = table.shape[1]
    Yvar = table.var(1, keepdim=True) / replications if replications > 1 else None
    return -table.mean(1, keepdim=True), Yvar


def best_by_model(model: Model, X: Tensor) -> Tensor:
    with torch.no_grad():
        return X[model.posterior(X.unsqueeze(1)).mean.reshape(len(X), -1).mean(1).argmax()]


def gp_loop(
    trial: Trial,
    replications: int,
    fit: Fit = fit_model,
    propose: Callable[[Model, Tensor, Tensor], Tensor] = maximize_log_ei,
    X: Tensor | None = None,
    lift: Callable[[Tensor], Tensor] = lambda x: x,
) -> None:
    """Optimise from the design `X`, in a unit cube that `lift` maps to the problem's."""
    X = initial_design(trial.bounds, trial.seed) if X is None else X
    bounds = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
    values = [trial.observe(lift(x), replications) for x in X]
    while True:
        Y, Yvar = negated_means(values)
        model = fit(X, Y, Yvar)
        if trial.checkpoint_due:
            trial.recommend(lift(best_by_model(model, X)))
        if trial.remaining < replications:
            return
        X = torch.cat([X, propose(model, Y, bounds)[None]])
        values.append(trial.observe(lift(X[-1]), replications))
